/** Turns a primitive's state into what its waiters get. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { Broken, Cancelled, CheckpointFailed, InsufficientCheckpoints, WaitError } from "../../Errors.ts"
import { clearFailures } from "../rules/changes.ts"
import { cancelled, type Config, isCycle } from "../rules/tally.ts"
import type { Core, Report, WaitFailure } from "./core.ts"

/** The `reason` that a barrier's waiters get from a `reset`. */
export const resetReason = "the barrier was reset"

/** The `label` in `Broken` when `onInterrupt` is `"break"` and a waiter leaves. */
export const waiterLabel = "a waiting party"

/** The failures that stand, whatever the state. */
export const failuresOf = ({ failures, tally }: Report): CheckpointFailed | undefined =>
  tally.failed > tally.cleared ? new CheckpointFailed({ failures, total: tally.failed - tally.cleared }) : undefined

/** The report's state is `"failed"` or `"cancelled"`. */
export const errorOf = (config: Config, report: Report): WaitFailure => {
  const { failures, reason, tally } = report
  const primitive = config.title
  if (tally.halt === cancelled) return new Cancelled({ primitive, reason })
  return new WaitError({
    primitive,
    reason: isCycle(config)
      ? new Broken(failures[0] ?? { cause: Cause.empty })
      : (failuresOf(report) ?? new InsufficientCheckpoints({ expected: tally.initial, issued: tally.issued }))
  })
}

/**
 * Fails a waiter. The error is built by the first one that runs, not by the worker that checked in. A forgiving
 * counter drops its failures only then, so they outlive a waiter that is interrupted before it wakes.
 */
export const failWith = <E>(core: Core<unknown, E>, report: Report): Effect.Effect<never, WaitFailure> => {
  let error: WaitFailure | undefined
  return Effect.suspend(() => {
    error ??= errorOf(core.config, report)
    const failure = Effect.fail(error)
    if (error._tag === "Cancelled") return failure
    core.reported = error
    const clearing = core.config.counting === "forgiving" && core.apply(clearFailures, report.tally.failed)
    return typeof clearing === "object" ? Effect.andThen(Effect.ignore(clearing), failure) : failure
  })
}
