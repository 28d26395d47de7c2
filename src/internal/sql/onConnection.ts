/**
 * Runs the client's own `withTransaction` on a connection that the store has reserved.
 *
 * Left to itself, `withTransaction` takes a connection that nobody else can reach, and its BEGIN, COMMIT and ROLLBACK
 * cannot be interrupted. If that connection went silent, the fiber would hang for ever, and so would the closing of the
 * pool. A `Reservation` can be destroyed instead.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { SqlClient } from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"

/**
 * `withTransaction` nests one level below the depth that it finds in the context, and level 0 is a real transaction.
 */
const depthOutsideTransactions = -1

/** The driver's own client, also if `sql` is a wrapper. The driver's transactions work only on its own connections. */
export const driverOf = (sql: SqlClient): SqlClient => sql.safe

/** Awaits `statement` to its end, but calls `onInterrupt` if the fiber is interrupted meanwhile. */
const noticingInterruption = <A, E>(statement: Effect.Effect<A, E>, onInterrupt: () => void): Effect.Effect<A, E> =>
  Effect.flatMap(Effect.forkDetach(statement, { startImmediately: true }), (fiber) => {
    const noticing = Effect.catchCause(Effect.interruptible(Fiber.await(fiber)), () => Effect.sync(onInterrupt))
    return Effect.andThen(noticing, Fiber.join(fiber))
  })

/**
 * The statements of `effect` use `connection`, up to the COMMIT of its first transaction. `onInterrupt` is called if
 * the fiber is interrupted during BEGIN or COMMIT. The fiber still waits for that statement to end.
 */
export const onConnection = <A, E, R>(
  sql: SqlClient,
  connection: Connection,
  effect: Effect.Effect<A, E, R>,
  onInterrupt: () => void = () => {}
): Effect.Effect<A, E, R> => {
  let hasBegun = false
  const watchIfBegin = <Rows, Failure>(statement: Effect.Effect<Rows, Failure>): Effect.Effect<Rows, Failure> => {
    // The first statement on the connection is BEGIN.
    if (hasBegun) return statement
    hasBegun = true
    return noticingInterruption(statement, onInterrupt)
  }
  // The driver sends BEGIN through one of these two methods.
  const execute: Connection["execute"] = (...args) => watchIfBegin(connection.execute(...args))
  const executeUnprepared: Connection["executeUnprepared"] = (...args) =>
    watchIfBegin(connection.executeUnprepared(...args))
  // This is the method through which the driver sends COMMIT.
  const executeRaw: Connection["executeRaw"] = (text, values) => {
    const statement = connection.executeRaw(text, values)
    if (text !== "COMMIT") return statement
    return Effect.withFiber((fiber) => {
      // The callbacks of `afterCommit` run next, on this fiber. They must find themselves outside any transaction.
      fiber.setContext(Context.omit(sql.transactionService)(fiber.context))
      return noticingInterruption(statement, onInterrupt)
    })
  }
  const watched: Connection = Object.assign(Object.create(connection), { execute, executeRaw, executeUnprepared })
  return Effect.provideService(effect, sql.transactionService, [watched, depthOutsideTransactions])
}
