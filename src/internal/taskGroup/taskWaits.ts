/**
 * The ways to wait on a `TaskGroup`. Each tells `results` which failures it has handed to its caller, and the rest are
 * logged when the scope closes.
 */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Failure } from "../../Checkpoint.ts"
import type { Cancelled, WaitError, WaitTimeout } from "../../Errors.ts"
import type { Handle } from "../core/handle.ts"
import { failWith } from "../core/outcome.ts"
import { checkCount } from "../input.ts"
import { afterFirstSteps, waitable } from "../members/waiting.ts"
import { cancelled } from "../rules/tally.ts"
import { passOn } from "./passedOn.ts"
import type { QuorumFailure } from "./quorums.ts"
import type { TaskBackend } from "./taskBackend.ts"

/** `TaskGroup` documents each of these. */
interface TaskWaits<A, E> {
  readonly join: Effect.Effect<Array<A>, E | Cancelled>
  readonly partition: Effect.Effect<{ successes: Array<A>; failures: Array<Failure<E>> }, Cancelled>
  readonly quorum: (count: number) => Effect.Effect<Array<A>, QuorumFailure<E>>
  readonly wait: Effect.Effect<void, WaitError<E> | Cancelled>
  readonly waitFor: (duration: Duration.Input) => Effect.Effect<void, WaitError<E> | Cancelled | WaitTimeout>
}

/** How many of the tasks' failures the error lists. */
const countListed = (error: WaitError | Cancelled | WaitTimeout): number => {
  if (error._tag !== "WaitError") return error.failures.length
  return "failures" in error.reason ? error.reason.failures.length : 0
}

export const taskWaits = <A, E>(backend: TaskBackend<A, E>): TaskWaits<A, E> => {
  const { handle, results } = backend

  // `waitable` is typed for primitives whose gates can open with an error. This group's gate never does.
  const waits = afterFirstSteps(waitable(handle, (fiber) => backend.enter(fiber)))
  const untilOver = waits.wait as Effect.Effect<void>

  // Every waiter gets the same error. The failures in it come from `results`, so their causes are `Cause<E>`.
  let failure: Effect.Effect<never, WaitError<E> | Cancelled> | undefined
  const failWithWaitError = Effect.flatMap(backend.report(), (report) => {
    failure ??= failWith(backend, report) as Effect.Effect<never, WaitError<E> | Cancelled>
    return failure
  })
  const outcomeOfWait = Effect.suspend(() => (results.isFailure ? failWithWaitError : Effect.void))

  const markingListedAsSeen = <B, Error extends WaitError | Cancelled | WaitTimeout>(
    wait: Effect.Effect<B, Error>
  ): Effect.Effect<B, Error> =>
    Effect.tapError(wait, (error) => Effect.sync(() => results.markSeen(countListed(error))))

  return {
    join: Effect.flatMap(untilOver, () =>
      results.isFailure ? passOn(results.reportAll()) : Effect.succeed(results.valuesInOrderAdded())
    ),
    partition: Effect.flatMap(untilOver, () => {
      if (backend.tally.halt === cancelled) {
        // After `cancel`, the error of a wait is always `Cancelled`.
        return markingListedAsSeen(failWithWaitError as Effect.Effect<never, Cancelled>)
      }
      return Effect.succeed({ successes: results.valuesInOrderAdded(), failures: results.reportUnsuccessful() })
    }),
    quorum: (count) =>
      Effect.suspend(() => {
        const size = checkCount("TaskGroup.quorum", count)
        // `waitable` takes its error type from the handle. A quorum fails only with what `enterQuorum` gives it.
        const quorum = waitable(handle as Handle<void, unknown>, (fiber) => backend.enterQuorum(size, fiber))
        return afterFirstSteps(quorum).wait as Effect.Effect<Array<A>, QuorumFailure<E>>
      }),
    wait: markingListedAsSeen(Effect.andThen(untilOver, outcomeOfWait)),
    waitFor: (duration) => {
      const untilOverOrTimeout = waits.waitFor(duration) as Effect.Effect<void, WaitTimeout>
      return markingListedAsSeen(Effect.andThen(untilOverOrTimeout, outcomeOfWait))
    }
  }
}
