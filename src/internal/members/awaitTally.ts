/** What a round's closing and a drain both need. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { failuresOf } from "../rules/counterRules.ts"
import type { Tally } from "../rules/tally.ts"
import { Gate } from "../core/gate.ts"
import type { Handle } from "../core/handle.ts"
import { callerOf } from "../core/nesting.ts"
import type { OpenCheckpoint } from "../core/openCheckpoints.ts"
import { warn } from "../core/warnings.ts"

/**
 * Suspends until the tally passes a test. It does not count as a waiter. All who run the effect share one observer, so
 * a change costs the same however many they are. A test that needs more of other threads and processes than the
 * rules announce says so in `blocks`.
 */
export const until = <E>(
  handle: Handle<unknown, E>,
  test: (tally: Tally) => boolean,
  blocks: true | "on every change" = true
): Effect.Effect<void, E> => {
  const gate = new Gate<void, E>()
  const changed = (): void => (test(handle.backend.tally) ? gate.open(Effect.void) : undefined)
  let users = 0
  let stop: () => void
  const enter = Effect.withFiber((fiber) => {
    if (users++ === 0) stop = handle.watch({ blocks, changed, lost: (error) => gate.open(Effect.fail(error)) })
    return Effect.succeed(gate.add(fiber))
  })
  return Effect.acquireUseRelease(
    enter,
    ({ outcome }) => {
      const reading = Effect.flatMap(handle.backend.read(), (tally) => (test(tally) ? Effect.void : outcome))
      // The gate can open while a store does not answer.
      return handle.backend.remote ? Effect.raceFirst(outcome, reading) : reading
    },
    (waiter) =>
      Effect.sync(() => {
        void waiter.leave(Cause.empty)
        if (--users === 0) stop()
      })
  )
}

/** Interrupts the primitive's forks that pass a test, and awaits them. A fork that calls this does not stop itself. */
export const stopForks = (
  { checkpoints }: Handle<unknown, unknown>,
  test: (fork: OpenCheckpoint) => boolean = () => true
): Effect.Effect<void> =>
  Effect.withFiber((self) => {
    const forks = checkpoints.withForks((fork) => fork.fiber !== callerOf(self) && test(fork))
    const fibers = forks.map(({ fiber }) => fiber!)
    checkpoints.stop(forks)
    return Effect.asVoid(Fiber.awaitAll(fibers))
  })

export const logFailures = <E>({ backend, config }: Handle<unknown, E>): Effect.Effect<void, E> =>
  Effect.flatMap(backend.report(), (report) =>
    report.tally.failed > report.tally.cleared ? warn(config, failuresOf(report).message) : Effect.void
  )
