/** What a round's closing and a drain both need. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { Core } from "../core/core.ts"
import { Gate } from "../core/gate.ts"
import { failuresOf } from "../core/outcome.ts"
import type { Tally } from "../rules/tally.ts"

/** Suspends until the tally passes a test that stays passed. It does not count as a waiter. */
export const until = <E>(core: Core<unknown, E>, test: (tally: Tally) => boolean): Effect.Effect<void, E> =>
  Effect.withFiber((fiber) => {
    const gate = new Gate<void, E>()
    const { outcome } = gate.sit(fiber)
    const changed = (): void => (test(core.tally) ? gate.open(Effect.void) : undefined)
    let stop: (() => void) | undefined
    return Effect.onExitPrimitive(
      Effect.suspend(() => {
        stop = core.watch({ blocks: true, changed, lost: (error) => gate.open(Effect.fail(error)) })
        return Effect.flatMap(core.read(), (tally) => (test(tally) ? Effect.void : outcome))
      }),
      () => {
        stop?.()
        return undefined
      }
    )
  })

/** Interrupts the primitive's forks and awaits them. A fork that calls this does not await itself. */
export const stopForks = <E>(core: Core<unknown, E>): Effect.Effect<void> =>
  Effect.withFiber((self) => Fiber.interruptAll(core.forks().flatMap(({ fiber }) => (fiber === self ? [] : [fiber!]))))

export const logFailures = <E>(core: Core<unknown, E>): Effect.Effect<void, E> =>
  Effect.flatMap(core.report(), (report) => {
    const failed = failuresOf(report)
    return failed === undefined ? Effect.void : Effect.logWarning(`${core.config.title}: ${failed.message}`)
  })
