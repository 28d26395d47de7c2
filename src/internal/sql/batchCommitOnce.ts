/**
 * Runs a job or a finishing step in one transaction, whose last statement inserts its receipt: the row that says that it
 * ran. A receipt's id is unique, so of all who try, the engine included, only one commits. The receipt is also a journal
 * entry, which the engine counts afterwards.
 */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { SqlClient } from "effect/sql/SqlClient"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import type { StoreError } from "../../Errors.ts"
import type { JournalEntry } from "../engine/storage.ts"
import { onSystemClock } from "../store/client.ts"
import { storeError } from "../store/storeErrors.ts"
import type { Once, Transactions } from "../store/transactionProtocol.ts"
import { type InsertReceipt, insertJobReceipt, insertStepReceipt } from "./batchQueries.ts"
import { outsideTransactions, transactionOf } from "./callerContext.ts"
import type { Database } from "./database.ts"
import { journalGroupOf, rowId } from "./rowFormat.ts"
import { isConflict, mayHaveCommitted, withDriverMessage } from "./sqlErrors.ts"

const longestBackoffMillis = 500

/** The failure that rolls a transaction back whose receipt is there already, or whose batch has stopped. */
const superseded = Symbol()

/** How far a transaction has come. */
type Stage = "begin" | "work" | "receipt" | "commit"

interface Receipt {
  readonly query: InsertReceipt
  readonly id: string
  readonly entry: JournalEntry
}

const receiptOf = ({ instance, job }: Once): Receipt => {
  if (job === undefined) {
    return { query: insertStepReceipt, id: rowId(instance, "step", ""), entry: ["finishStep", "", "succeeded"] }
  }
  const id = rowId(instance, "settledJob", job.key)
  return { query: insertJobReceipt, id, entry: ["finish", job.attempt, job.key, "succeeded"] }
}

const transactionError = (title: string, stage: Stage, error: SqlError): StoreError => {
  const cause = withDriverMessage(error)
  if (stage === "commit" && mayHaveCommitted(error)) {
    return storeError("OutcomeUnknown", title, "COMMIT got no answer. Another attempt is safe", cause)
  }
  return storeError("Unavailable", title, "the transaction did not commit", cause)
}

export const makeCommitOnce = (
  { dialect, runOn, sql }: Database,
  { outageMillis, stallMillis }: { readonly outageMillis: number; readonly stallMillis: number }
): Transactions["commitOnce"] => {
  const insertReceipt = Effect.fnUntraced(function* (
    once: Once
  ): Effect.fn.Return<void, SqlError | StoreError | typeof superseded> {
    const { instance, title } = once
    const [connection] = Context.getUnsafe(yield* Effect.context<never>(), sql.transactionService)
    const { entry, id, query } = receiptOf(once)
    const row = { id, grp: journalGroupOf(instance), value: JSON.stringify(entry) }
    const [inserted] = yield* runOn(connection)(query, { ...row, instance, stallMillis })
    if (inserted === undefined) return yield* Effect.fail(superseded)
    if (inserted.isInSavepoint) {
      const what = "the work ended while a fiber of its own had a nested transaction open, so it was rolled back"
      return yield* storeError("Unavailable", title, what)
    }
  })

  /**
   * After some errors SQLite rolls back and goes on without a transaction, where the receipt would commit alone. The
   * client refuses a nested transaction then. It also lets one begin only after those of the work have ended.
   */
  const addReceipt: typeof insertReceipt = (once) =>
    dialect === "sqlite" ? sql.withTransaction(insertReceipt(once)) : insertReceipt(once)

  return <A, E, R>(
    once: Once,
    work: Effect.Effect<A, E, R>,
    onCommit: (value: A) => void
  ): Effect.Effect<void, E | StoreError, R> => {
    let firstConflictAt: number | undefined
    const mayTryAgain = (): boolean => {
      firstConflictAt ??= performance.now()
      return performance.now() - firstConflictAt < outageMillis
    }

    const transact = (tryNumber: number): Effect.Effect<void, E | StoreError, R> => {
      let stage: Stage = "begin"
      const body = Effect.gen(function* () {
        stage = "work"
        const value = yield* work
        stage = "receipt"
        yield* addReceipt(once)
        // The callback runs before an interruption can be seen, so a commit is never taken for a rollback.
        yield* sql.afterCommit(Effect.sync(() => onCommit(value)))
        stage = "commit"
      })

      return Effect.catchCause(sql.withTransaction(body), (cause): Effect.Effect<void, E | StoreError, R> => {
        const error = Cause.squash(cause)
        if (error === superseded) return Effect.void
        if (isConflict(dialect, cause) && mayTryAgain()) {
          const backoffMillis = Math.random() * Math.min(longestBackoffMillis, 2 ** tryNumber)
          return Effect.flatMap(onSystemClock(Effect.sleep(backoffMillis)), () => transact(tryNumber + 1))
        }
        if (stage !== "work" && isSqlError(error)) return transactionError(once.title, stage, error)
        // What is left is the work's own failure, an interruption, or a `StoreError` of `addReceipt`.
        return Effect.failCause(cause as Cause.Cause<E | StoreError>)
      })
    }

    const transacting = Effect.suspend(() => transact(1))
    return outsideTransactions(sql, transacting)
  }
}

export const makeObjection =
  (sql: SqlClient): Transactions["objection"] =>
  (context, commits) => {
    if (transactionOf(sql, context) !== undefined) return "it cannot run inside a transaction"
    const callersClient = Context.getOrUndefined(context, SqlClient)
    const isAnotherClient = callersClient !== undefined && callersClient.transactionService !== sql.transactionService
    // The statements of another client would commit one by one, and again for each duplicate.
    if (commits && isAnotherClient) return "the caller's SqlClient is not the store's. Provide one client to both"
    return undefined
  }
