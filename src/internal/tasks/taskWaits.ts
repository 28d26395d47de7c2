/** The ways to wait for a `TaskGroup`. Each notes the failures that it hands over, and the rest are logged later. */
import * as Effect from "effect/Effect"
import type { Cancelled, WaitError, WaitTimeout } from "../../Errors.ts"
import type { TaskGroup } from "../../TaskGroup.ts"
import { checkCount } from "../input.ts"
import { afterFirstSteps, waitable } from "../members/waiting.ts"
import { cancelled } from "../rules/tally.ts"
import type { Handle } from "../shared/handle.ts"
import { failWith } from "../shared/outcome.ts"
import type { TaskBackend } from "./taskBackend.ts"

type Waits<A, E> = Pick<TaskGroup<A, E>, "join" | "partition" | "quorum" | "wait" | "waitFor">

const listedIn = (error: WaitError | Cancelled | WaitTimeout): number =>
  error._tag !== "WaitError" ? error.failures.length : "failures" in error.reason ? error.reason.failures.length : 0

export const taskWaits = <A, E>(backend: TaskBackend<A, E>): Waits<A, E> => {
  const { handle, results } = backend
  const untilOver = afterFirstSteps(waitable(handle, (fiber) => backend.enter(fiber)))
  // The gate carries no error.
  const over = untilOver.wait as Effect.Effect<void>

  let failure: Effect.Effect<never, WaitError | Cancelled> | undefined
  const failing = Effect.flatMap(backend.report(), (report) => (failure ??= failWith(backend, report)))
  const outcome = Effect.suspend(() => (results.isFailure ? failing : Effect.void)) as Waits<A, E>["wait"]
  const listing = <B, Failure extends WaitError | Cancelled | WaitTimeout>(
    wait: Effect.Effect<B, Failure>
  ): Effect.Effect<B, Failure> => Effect.tapError(wait, (error) => Effect.sync(() => results.markSeen(listedIn(error))))

  return {
    join: Effect.flatMap(over, () =>
      results.isFailure ? Effect.failCause(results.reportAll()) : Effect.succeed(results.valuesInOrderAdded())
    ),
    partition: Effect.flatMap(over, () =>
      backend.tally.halt === cancelled
        ? listing(failing as Effect.Effect<never, Cancelled>)
        : Effect.succeed({ successes: results.valuesInOrderAdded(), failures: results.reportUnsuccessful() })
    ),
    quorum: (count) =>
      Effect.suspend(() => {
        const size = checkCount("TaskGroup.quorum", count)
        const reaching = waitable(handle as Handle<void, unknown>, (fiber) => backend.enterQuorum(size, fiber))
        return afterFirstSteps(reaching).wait as ReturnType<Waits<A, E>["quorum"]>
      }),
    wait: listing(Effect.andThen(over, outcome)),
    waitFor: (duration) =>
      listing(Effect.andThen(untilOver.waitFor(duration) as Effect.Effect<void, WaitTimeout>, outcome))
  }
}
