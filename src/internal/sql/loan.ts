/**
 * Runs a piece of the store's work on a borrowed connection.
 *
 * The work has a fiber of its own, since the driver takes five seconds to interrupt a statement on a silent connection.
 * A caller that is interrupted returns at once. Its work then starts no statement but a rollback, and `freeConnection`
 * gets the connection back in the background.
 */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import type { Connection } from "effect/sql/SqlConnection"
import type { SqlError } from "effect/sql/SqlError"
import type { Copy } from "../store/protocol.ts"
import type { Borrower, Connections, Held } from "./connections.ts"
import type { Run } from "./query.ts"
import { isReadOnly, mayBeDisconnected } from "./sqlErrors.ts"
import { rollback } from "./writeQueries.ts"

/** A statement that has had no answer for this long is overdue. */
export const overdueMillis = 2000
/** A connection is silent if the server does not confirm a cancellation within this time. */
const cancelMillis = 1000

/** Whoever watches the work for silence. */
export type Watcher = Pick<Copy, "onSent" | "onQueued" | "isSilent" | "followsUnconfirmed">

const endsWithin = (fiber: Fiber.Fiber<unknown, unknown>, millis: number): Effect.Effect<boolean> =>
  Effect.map(Effect.timeoutOption(Fiber.await(fiber), millis), Option.isSome)

/** Gets the connection out of a statement that nobody awaits any more, or else replaces the connection. */
const freeConnection = Effect.fnUntraced(function* (
  connections: Connections,
  held: Held,
  worker: Fiber.Fiber<unknown, unknown>,
  isOverdue: boolean
): Effect.fn.Return<void> {
  // Cancelling often breaks the connection, so a statement that is not overdue first gets time to end by itself.
  if (!isOverdue && (yield* endsWithin(worker, overdueMillis))) return
  const cancelledAt = performance.now()
  worker.interruptUnsafe()
  // If the server confirms the cancellation, the statement was only slow, or waited for a lock.
  if (yield* endsWithin(worker, cancelMillis)) return
  // This connection is silent. So, probably, is each idle one that has had no answer since the cancellation. The other
  // lent connections are left to their own time limits, which are longer if the server is known to be slow.
  connections.distrust((other) => other === held || (!other.isLent && other.answeredAt < cancelledAt))
})

/** The caller must be on the system's clock, since the waits of `freeConnection` inherit its context. */
export const withLoan = <A, E>(
  connections: Connections,
  runOn: (connection: Connection) => Run,
  watcher: Watcher,
  work: (run: Run) => Effect.Effect<A, E>
): Effect.Effect<A, E | SqlError> =>
  Effect.flatMap(Effect.context<never>(), (context) =>
    Effect.callback<A, E | SqlError>((resume) => {
      const runFork = Effect.runForkWith(context)
      let started: { readonly held: Held; readonly worker: Fiber.Fiber<A, E> } | undefined
      let isCallerGone = false
      let mayBeBroken = false
      let isOnReadOnlyServer = false

      const recordError = (error: SqlError): void => {
        mayBeBroken ||= mayBeDisconnected(error)
        isOnReadOnlyServer ||= isReadOnly(error)
      }

      const watchedRun = (held: Held): Run => {
        const run = runOn(held.reservation.connection)
        const recordAnswer = Effect.sync(() => {
          held.answeredAt = performance.now()
        })
        return (query, args) =>
          Effect.suspend(() => {
            if (!isCallerGone) watcher.onSent({ mayApply: query.mayCommit === true })
            else if (!Object.is(query, rollback)) return Effect.interrupt
            return run(query, args).pipe(
              Effect.tap(recordAnswer),
              Effect.tapError((error) => Effect.sync(() => recordError(error)))
            )
          })
      }

      const borrower: Borrower = {
        onLent: (held) => {
          const worker = runFork(Effect.suspend(() => work(watchedRun(held))))
          started = { held, worker }
          worker.addObserver((exit) => {
            // The other lent connections are spared, since one may be in the middle of a COMMIT. Their own statements
            // will show whether their server is read-only.
            if (isOnReadOnlyServer) connections.distrust((other) => other === held || !other.isLent)
            connections.endLoan(held, { mayBeBroken })
            resume(exit)
          })
        },
        onFailure: (failure) => resume(Effect.failCause(failure.cause))
      }

      watcher.onQueued()
      connections.borrow(borrower)

      return Effect.sync(() => {
        isCallerGone = true
        connections.stopWaiting(borrower)
        // Without a pool, a connection that a cancellation breaks is never replaced, so the statement runs on.
        if (started === undefined || connections.pool === undefined) return
        runFork(freeConnection(connections, started.held, started.worker, watcher.isSilent))
      })
    })
  )
