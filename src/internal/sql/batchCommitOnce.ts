/**
 * Runs a job or a finishing step in one transaction, whose last statement inserts the record that it ran. The record is
 * unique, so of all who try, the engine included, only one commits. The engine counts it afterwards.
 */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { SqlClient } from "effect/sql/SqlClient"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import type { StoreError } from "../../Errors.ts"
import { onSystemClock } from "../store/client.ts"
import type { JournalEntry } from "../engine/storage.ts"
import { storeError } from "../store/storeErrors.ts"
import type { Once, Transactions } from "../store/transactionProtocol.ts"
import { outsideTransactions, transactionOf } from "./callerContext.ts"
import type { Database } from "./database.ts"
import { rowId } from "./rowFormat.ts"
import { detailed, isConflict, mayHaveCommitted } from "./sqlErrors.ts"
import { uncounted } from "./statements.ts"

const longestBackoffMillis = 500

/** Rolls a transaction back whose record is there already, or whose batch has stopped. */
const superseded = Symbol()

export const makeCommits = (
  { dialect, on, sql }: Database,
  stallMillis: number,
  outageMillis: number
): Pick<Transactions, "commitOnce" | "objection"> => {
  const insertRecord = ({
    instance,
    job,
    title
  }: Once): Effect.Effect<void, SqlError | StoreError | typeof superseded> =>
    Effect.withFiber((fiber) => {
      const run = on(Context.getUnsafe(fiber.context, sql.transactionService)[0])
      const note: JournalEntry = job ? ["finish", job.attempt, job.key, "succeeded"] : ["finishStep", "", "succeeded"]
      const id = job ? rowId(instance, "settledJob", job.key) : rowId(instance, "step", "")
      const inserting = run(
        job ? "recordJob" : "recordStep",
        instance,
        id,
        uncounted + instance,
        JSON.stringify(note),
        stallMillis
      )
      return Effect.flatMap(inserting, ([row]): Effect.Effect<void, StoreError | typeof superseded> => {
        if (row === undefined) return Effect.fail(superseded)
        const what = "the work ended while a fiber of its own had a nested transaction open, so it was rolled back"
        return Number(row[0]) === 1 ? Effect.void : storeError("Unavailable", title, what)
      })
    })

  /**
   * After some errors SQLite rolls back and goes on without a transaction, where the record would commit alone. The
   * client refuses a nested transaction then, and also lets it begin only after the work's own have ended.
   */
  const record: typeof insertRecord = (once) =>
    dialect === "sqlite" ? sql.withTransaction(insertRecord(once)) : insertRecord(once)

  const commitOnce = <A, E, R>(
    once: Once,
    work: Effect.Effect<A, E, R>,
    onCommit: (value: A) => void
  ): Effect.Effect<void, E | StoreError, R> => {
    let giveUpAt: number | undefined
    const attempt = (number: number): Effect.Effect<void, E | StoreError, R> => {
      let stage: "begin" | "work" | "record" | "commit" = "begin"
      const body = Effect.gen(function* () {
        stage = "work"
        const value = yield* work
        stage = "record"
        yield* record(once)
        // It runs before an interruption can be seen, so a commit is never taken for a rollback.
        yield* sql.afterCommit(Effect.sync(() => onCommit(value)))
        stage = "commit"
      })

      return Effect.catchCause(sql.withTransaction(body), (cause): Effect.Effect<void, E | StoreError, R> => {
        const error = Cause.squash(cause)
        if (error === superseded) return Effect.void
        if (isConflict(dialect, cause) && performance.now() < (giveUpAt ??= performance.now() + outageMillis)) {
          const backoff = Effect.sleep(Math.random() * Math.min(longestBackoffMillis, 2 ** number))
          return Effect.flatMap(onSystemClock(backoff), () => attempt(number + 1))
        }
        if (stage === "work" || !isSqlError(error)) return Effect.failCause(cause as Cause.Cause<E>)
        return stage === "commit" && mayHaveCommitted(error)
          ? storeError("OutcomeUnknown", once.title, "COMMIT got no answer. Another attempt is safe", detailed(error))
          : storeError("Unavailable", once.title, "the transaction did not commit", detailed(error))
      })
    }
    return outsideTransactions(
      sql,
      Effect.suspend(() => attempt(1))
    )
  }

  const objection: Transactions["objection"] = (context, commits) => {
    if (transactionOf(sql, context) !== undefined) return "it cannot run inside a transaction"
    const theirs = Context.getOrUndefined(context, SqlClient)
    // Its statements would commit one by one, and again for each duplicate.
    const isOther = commits && theirs !== undefined && theirs.transactionService !== sql.transactionService
    return isOther ? "the caller's SqlClient is not the store's. Provide one client to both" : undefined
  }
  return { commitOnce, objection }
}
