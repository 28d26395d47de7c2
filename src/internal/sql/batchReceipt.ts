/**
 * The last statement of a job's or a step's transaction inserts its receipt: the row that says that it ran. A receipt's
 * id is unique, so of all who try, the engine included, only one commits. The receipt is also a journal entry, which
 * the engine counts afterwards.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { StoreError } from "../../Errors.ts"
import type { JournalEntry } from "../engine/storage.ts"
import { onSystemClock } from "../store/client.ts"
import { randomId } from "../store/names.ts"
import { storeError } from "../store/storeErrors.ts"
import type { Once } from "../store/transactionProtocol.ts"
import { insertJobReceipt, insertStepReceipt } from "./batchQueries.ts"
import type { Database } from "./database.ts"
import { readRows } from "./readQueries.ts"
import { journalGroupOf, rowId } from "./rowFormat.ts"

/**
 * The failure that rolls a transaction back because another transaction has settled its job or run its step, or the
 * job's batch has stopped.
 */
export const superseded: unique symbol = Symbol()

export type ReceiptError = SqlError | StoreError | typeof superseded

/**
 * A receipt's entry names the attempt, or has a random id, so that a transaction can tell its own receipt from
 * another's.
 */
const receiptOf = (
  { instance, job }: Once,
  jobValue: string | undefined
): { readonly id: string; readonly value: string } => {
  if (job === undefined) {
    const entry: JournalEntry = ["finishStep", randomId(), "succeeded"]
    return { id: rowId(instance, "step", ""), value: JSON.stringify(entry) }
  }
  const noFailure = undefined
  // Version 1.1.0 reads the entries of plain batches, which have no value, so those keep their four elements.
  const entry: JournalEntry =
    jobValue === undefined
      ? ["finish", job.attempt, job.key, "succeeded"]
      : ["finish", job.attempt, job.key, "succeeded", noFailure, jobValue]
  return { id: rowId(instance, "settledJob", job.key), value: JSON.stringify(entry) }
}

const undoneByFiber = (title: string): StoreError => {
  const what = "the work ended while a fiber of its own had a nested transaction open, so it was rolled back"
  return storeError("Unavailable", title, what)
}

const insertReceipt = Effect.fnUntraced(function* (
  { runOn, sql }: Database,
  once: Once,
  jobValue: string | undefined,
  stallMillis: number
): Effect.fn.Return<void, ReceiptError> {
  const { instance, job, title } = once
  const [connection] = Context.getUnsafe(yield* Effect.context<never>(), sql.transactionService)
  const run = runOn(connection)
  const { id, value } = receiptOf(once, jobValue)
  const query = job === undefined ? insertStepReceipt : insertJobReceipt
  const [inserted] = yield* run(query, { instance, id, grp: journalGroupOf(instance), value, stallMillis })

  if (inserted === undefined) {
    // A job's attempt goes on to ask the engine what became of the job, and fails if the job is still open.
    if (job !== undefined) return yield* Effect.fail(superseded)
    // The engine is not asked about a step. The insert has met either another transaction's receipt, which proves that
    // the step has run, or a batch that was removed.
    const receipts = yield* run(readRows, { ids: [id] })
    if (receipts.length > 0) return yield* Effect.fail(superseded)
    return yield* storeError("Missing", title, "the batch was removed while its step ran, so the step was rolled back")
  }

  if (inserted.isInSavepoint) {
    // A savepoint that the work has left open commits with the rest. But the savepoint of a fiber that is still running
    // may yet be rolled back, and the receipt with it. So the receipt is read back in a nested transaction, which the
    // client begins only when those of other fibers have ended.
    const reading = sql.withTransaction(run(readRows, { ids: [id] }))
    const [receipt] = yield* onSystemClock(
      Effect.timeoutOrElse(reading, { duration: stallMillis, orElse: () => Effect.succeed([]) })
    )
    if (receipt?.value !== value) return yield* undoneByFiber(title)
  }
})

/** Runs inside the transaction, after the work. `jobValue` is the encoded value that commits with the job. */
export const addReceipt = (
  database: Database,
  once: Once,
  jobValue: string | undefined,
  stallMillis: number
): Effect.Effect<void, ReceiptError> => {
  const inserting = insertReceipt(database, once, jobValue, stallMillis)
  // After some errors SQLite rolls back and goes on without a transaction, where the receipt would commit alone. So the
  // receipt goes in a nested transaction, which the client refuses in that case. The client also begins it only after
  // the work's own nested transactions have ended.
  return database.dialect === "sqlite" ? database.sql.withTransaction(inserting) : inserting
}
