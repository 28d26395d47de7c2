/** Turns a primitive's state into what its waiters get. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { Broken, Cancelled, CheckpointFailed, InsufficientCheckpoints, WaitError } from "../../Errors.ts"
import { defect } from "../failureText.ts"
import { cancelled, type Config, isCycle } from "../rules/tally.ts"
import type { Core, Report, WaitFailure } from "./core.ts"
import { raisedBy } from "./warnings.ts"

/** The `reason` that a barrier's waiters get from a `reset`. */
export const resetReason = "the barrier was reset"

/** The `label` in `Broken` when `onInterrupt` is `"break"` and a waiter leaves. */
export const waiterLabel = "a waiting party"

/** The failures that stand, whatever the state. */
export const failuresOf = ({ failures, tally }: Report): CheckpointFailed | undefined =>
  tally.failed > tally.cleared ? new CheckpointFailed({ failures, total: tally.failed - tally.cleared }) : undefined

const leftEarly = "It has ended, so the others would wait for it for ever. Give all members the same number of waits."

/** The report's state is `"failed"` or `"cancelled"`. */
export const errorOf = (config: Config, report: Report): WaitFailure => {
  const { failures, leaver, reason, tally } = report
  const primitive = config.title
  if (tally.halt === cancelled) return new Cancelled({ primitive, reason, failures })
  return new WaitError({
    primitive,
    reason: isCycle(config)
      ? new Broken(failures[0] ?? { label: leaver, cause: tally.left === 1 ? defect(leftEarly) : Cause.empty })
      : (failuresOf(report) ?? new InsufficientCheckpoints({ expected: tally.initial, issued: tally.issued }))
  })
}

/** The number of the latest failure that a `WaitError` reports. */
export const reportsUpTo: WeakMap<object, number> = new WeakMap()

/** Fails a waiter. The error is built by the first one that runs, not by the worker that checked in. */
export const failWith = <E>(core: Core<unknown, E>, report: Report): Effect.Effect<never, WaitFailure> => {
  let error: WaitFailure | undefined
  return Effect.suspend(() => {
    error ??= errorOf(core.config, report)
    raisedBy.set(error, core.identity)
    if (error._tag === "WaitError") reportsUpTo.set((core.reported = error), report.tally.failed)
    return Effect.fail(error)
  })
}
