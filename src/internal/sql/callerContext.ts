/** Whether a caller is in a transaction. A fiber that has outlived the one it was forked in is not. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { activeTransactionConnection, type SqlClient } from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"

export const transactionOf = (sql: SqlClient, context: Context.Context<never>): Connection | undefined => {
  const transaction = Context.getOrUndefined(context, sql.transactionService)
  const exit = transaction && Effect.runSyncExit(activeTransactionConnection(transaction))
  return exit?._tag === "Success" ? exit.value : undefined
}

export const outsideTransactions = <A, E, R>(sql: SqlClient, effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.updateContext(effect, (context: Context.Context<R>) =>
    Context.getOrUndefined(context, sql.transactionService) === undefined
      ? context
      : (Context.omit(sql.transactionService)(context) as Context.Context<R>)
  )
