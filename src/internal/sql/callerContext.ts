/** Whether a caller is in a transaction. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { activeTransactionConnection, type SqlClient } from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"

/** The connection of the open transaction in `context`. A fiber that has outlived its parent's transaction has none. */
export const transactionOf = (sql: SqlClient, context: Context.Context<never>): Connection | undefined => {
  const transaction = Context.getOrUndefined(context, sql.transactionService)
  if (transaction === undefined) return undefined
  const exit = Effect.runSyncExit(activeTransactionConnection(transaction))
  return Exit.isSuccess(exit) ? exit.value : undefined
}

/**
 * Runs `effect` without any transaction that is in the fiber's context. A fiber can inherit a transaction that has
 * ended, and the client would then refuse each of its statements.
 */
export const outsideTransactions = <A, E, R>(sql: SqlClient, effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.updateContext(effect, (context: Context.Context<R>) => {
    if (Context.getOrUndefined(context, sql.transactionService) === undefined) return context
    return Context.omit(sql.transactionService)(context) as Context.Context<R>
  })
