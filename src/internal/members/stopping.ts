/** The last steps of a round's closing and of a drain: stop the forks, and log the failures that no wait will report. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { failuresOf } from "../rules/counterRules.ts"
import { hasStandingFailure } from "../rules/tally.ts"
import type { Handle } from "../core/handle.ts"
import { callerOf } from "../core/nesting.ts"
import type { Fork } from "../core/openCheckpoints.ts"
import { warn } from "../core/warnings.ts"

/** Interrupts the primitive's forks that pass a test, and awaits them. A fork that calls this does not stop itself. */
export const stopForks = (
  { checkpoints }: Handle<unknown, unknown>,
  test: (fork: Fork) => boolean = () => true
): Effect.Effect<void> =>
  Effect.withFiber((self) => {
    const forks = checkpoints.withForks((fork) => fork.fiber !== callerOf(self) && test(fork))
    // The fibers are read before `stop`, because a checkpoint drops its `fiber` when it settles.
    const fibers = forks.map(({ fiber }) => fiber)
    checkpoints.stop(forks)
    return Effect.asVoid(Fiber.awaitAll(fibers))
  })

export const logFailures = <E>({ backend, config }: Handle<unknown, E>): Effect.Effect<void, E> =>
  Effect.flatMap(backend.report(), (report) =>
    hasStandingFailure(report.tally) ? warn(config, failuresOf(report).message) : Effect.void
  )
