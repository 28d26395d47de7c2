/** What a round's closing and a drain both need. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { Core } from "../core/core.ts"
import { Gate } from "../core/gate.ts"
import { callerOf } from "../core/nesting.ts"
import { failuresOf } from "../core/outcome.ts"
import type { Ticket } from "../core/ticket.ts"
import { warn } from "../core/warnings.ts"
import type { Tally } from "../rules/tally.ts"

/**
 * Suspends until the tally passes a test. It does not count as a waiter. All who run the effect share one observer, so
 * a change costs the same however many they are. Other threads and processes announce an ending, a drain and a round's
 * last checkpoint. A test that needs more asks for `everyChange`.
 */
export const until = <E>(
  core: Core<unknown, E>,
  test: (tally: Tally) => boolean,
  everyChange: boolean = false
): Effect.Effect<void, E> => {
  const gate = new Gate<void, E>()
  const changed = (): void => (test(core.tally) ? gate.open(Effect.void) : undefined)
  let users = 0
  let stops: Array<() => void> = []
  const enter = Effect.withFiber((fiber) => {
    if (users++ === 0) {
      stops = [core.watch({ blocks: true, changed, lost: (error) => gate.open(Effect.fail(error)) })]
      if (everyChange) stops.push(core.watch({}))
    }
    return Effect.succeed(gate.sit(fiber))
  })
  return Effect.acquireUseRelease(
    enter,
    ({ outcome }) => {
      const reading = Effect.flatMap(core.read(), (tally) => (test(tally) ? Effect.void : outcome))
      // The gate can open while a store does not answer.
      return core.inProcess ? reading : Effect.raceFirst(outcome, reading)
    },
    (seat) =>
      Effect.sync(() => {
        void seat.leave(Cause.empty)
        if (--users === 0) for (const stop of stops) stop()
      })
  )
}

/** Interrupts the primitive's forks that pass a test, and awaits them. A fork that calls this does not stop itself. */
export const stopForks = <E>(
  core: Core<unknown, E>,
  test: (fork: Ticket<E>) => boolean = () => true
): Effect.Effect<void> =>
  Effect.withFiber((self) => {
    const forks = core.forks().filter((fork) => fork.fiber !== callerOf(self) && test(fork))
    const fibers = forks.map(({ fiber }) => fiber!)
    core.dismiss(forks)
    return Effect.asVoid(Fiber.awaitAll(fibers))
  })

export const logFailures = <E>(core: Core<unknown, E>): Effect.Effect<void, E> =>
  Effect.flatMap(core.report(), (report) => {
    const failed = failuresOf(report)
    return failed === undefined ? Effect.void : warn(core, failed.message)
  })
