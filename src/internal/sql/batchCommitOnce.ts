/**
 * Runs a job or a finishing step in a transaction that ends with its receipt, and turns a failure of that transaction
 * into the caller's error.
 */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { SqlClient } from "effect/sql/SqlClient"
import { isSqlError } from "effect/sql/SqlError"
import type { StoreError } from "../../Errors.ts"
import { onSystemClock } from "../store/client.ts"
import { storeError } from "../store/storeErrors.ts"
import type { Once, Transactions } from "../store/transactionProtocol.ts"
import type { Settings } from "./applyRequest.ts"
import { addReceipt, type ReceiptError, superseded } from "./batchReceipt.ts"
import { type Failed, transact, type Transaction } from "./batchTransaction.ts"
import { outsideTransactions, transactionOf } from "./callerContext.ts"
import type { Database } from "./database.ts"
import { overdueMillis } from "./loan.ts"
import { isConflict, mayHaveCommitted, withDriverMessage } from "./sqlErrors.ts"

const longestBackoffMillis = 500

/**
 * Inside a finishing step's transaction, the instance of the step's batch. `makeDivert` reads it to recognise a step's
 * calls on its own batch, such as a removal, after which the step could not commit.
 */
export const InstanceOfStep: Context.Reference<string | undefined> = /* @__PURE__ */ Context.Reference<
  string | undefined
>("effect-barriers/sql/InstanceOfStep", { defaultValue: () => undefined })

/** What the caller gets for a transaction that is not tried again. */
const failureOf = <E>(
  title: string,
  { cause, stage, wasSilent }: Failed<E | ReceiptError>
): Effect.Effect<void, E | StoreError> => {
  const outcomeUnknown = (reason?: Error): StoreError =>
    storeError("OutcomeUnknown", title, "COMMIT got no answer. Another attempt is safe", reason)
  // The client has reported neither a commit nor an error.
  if (cause.reasons.length === 0) return outcomeUnknown()

  const error = Cause.squash(cause)
  // Being superseded is no failure. The caller can tell, because `onCommit` was not called.
  if (error === superseded) return Effect.void
  // This is the work's own failure, an interruption, or a `StoreError` of `addReceipt`.
  if (stage === "work" || !isSqlError(error)) return Effect.failCause(cause as Cause.Cause<E | StoreError>)

  const reason = wasSilent ? new Error("The database did not answer") : withDriverMessage(error)
  if (stage === "commit" && mayHaveCommitted(error)) return outcomeUnknown(reason)
  return storeError("Unavailable", title, "the transaction did not commit", reason)
}

export const makeCommitOnce = (
  database: Database,
  { outageMillis, stallMillis }: Settings
): Transactions["commitOnce"] => {
  const { dialect, sql } = database
  const commitMillis = Math.max(overdueMillis, outageMillis)

  /** Tries again after a conflict with another transaction, and after a BEGIN that got no answer. */
  const commitWithRetries = Effect.fnUntraced(function* <A, E, R>(
    title: string,
    parts: Pick<Transaction<A, E | ReceiptError, R>, "work" | "receipt" | "onCommit">,
    restore: <X, Y, Z>(effect: Effect.Effect<X, Y, Z>) => Effect.Effect<X, Y, Z>
  ): Effect.fn.Return<void, E | StoreError, R> {
    let beginMillis = overdueMillis
    let giveUpAt: number | undefined
    for (let tryNumber = 1; ; tryNumber++) {
      const transaction = { ...parts, beginMillis, commitMillis }
      const outcome = yield* transact<A, E | ReceiptError, R>(database, transaction, restore)
      if (outcome._tag === "Committed") return

      const wasBeginSilent = outcome.stage === "begin" && outcome.wasSilent
      giveUpAt ??= performance.now() + outageMillis
      const mayBeTemporary = wasBeginSilent || isConflict(dialect, outcome.cause)
      if (!mayBeTemporary || performance.now() >= giveUpAt) return yield* failureOf<E>(title, outcome)

      // The next BEGIN gets twice as long, in case the database is slow or PgBouncer has a queue.
      const millisLeft = Math.max(overdueMillis, giveUpAt - performance.now())
      if (wasBeginSilent) beginMillis = Math.min(2 * beginMillis, millisLeft)
      const backoffMillis = Math.random() * Math.min(longestBackoffMillis, 2 ** tryNumber)
      yield* restore(onSystemClock(Effect.sleep(backoffMillis)))
    }
  })

  return <A, E, R>(
    once: Once,
    work: Effect.Effect<A, E, R>,
    onCommit: (value: A) => void,
    textOf?: (value: A) => string | undefined
  ) => {
    const workInContext = once.job === undefined ? Effect.provideService(work, InstanceOfStep, once.instance) : work
    const receipt = (value: A): Effect.Effect<void, ReceiptError> =>
      addReceipt(database, once, textOf?.(value), stallMillis)
    const parts = { work: workInContext, receipt, onCommit }
    const committing = Effect.uninterruptibleMask((restore) => commitWithRetries<A, E, R>(once.title, parts, restore))
    return outsideTransactions(sql, committing)
  }
}

export const makeObjection =
  (sql: SqlClient): Transactions["objection"] =>
  (context, commits) => {
    if (transactionOf(sql, context) !== undefined) return "it cannot run inside a transaction"
    const callersClient = Context.getOrUndefined(context, SqlClient)
    const isAnotherClient = callersClient !== undefined && callersClient.transactionService !== sql.transactionService
    // Statements on another client are outside the store's transaction and would not roll back. A job that is delivered
    // twice would commit them twice.
    if (commits && isAnotherClient) return "the caller's SqlClient is not the store's. Provide one client to both"
    return undefined
  }
