/**
 * The rules that the counting primitives start from. Counts keep moving after `cancel` or an early failure, so that
 * `remaining` shows the work that is still running.
 */
import { CheckpointFailed } from "../../Errors.ts"
import { describeFailure } from "../failureText.ts"
import { type Change, type Config, hasFailedFast, isWaiting, type Report, type Rules, stateOf } from "./rules.ts"
import { broken, cancelled, notHalted, type Tally } from "./tally.ts"

export const cancel: Change = (tally, config) => {
  if (!isWaiting(tally, config)) return "ended"
  tally.halt = cancelled
  tally.stops++
  return "ok"
}

export const restart: Change = (tally) => {
  tally.count = tally.initial
  tally.epoch++
  tally.issued = tally.open = tally.left = 0
  tally.cleared = tally.kept = tally.failed
  tally.halt = notHalted
  return "ok"
}

export const resetTo: Change = (tally, config, count) => {
  tally.initial = count
  return restart(tally, config, count)
}

export const raise: Change = (tally, _config, amount) => {
  if (amount > Number.MAX_SAFE_INTEGER - tally.count) return "saturated"
  tally.count += amount
  return "ok"
}

/** It stops at zero. */
export const lower: Change = (tally, _config, amount) => {
  const before = tally.count
  tally.count = Math.max(0, before - amount)
  return before === 0 ? "ended" : tally.count === 0 ? "zero" : "ok"
}

export const openCheckpoint: Change = (tally) => {
  tally.issued++
  tally.open++
  return "ok"
}

/** For a checkpoint that is one more on the count until it settles. */
export const addCheckpoint =
  (add: Change): Change =>
  (tally, config, _amount, isEnclosed) => {
    const verdict = add(tally, config, 1, isEnclosed)
    return verdict === "ok" ? openCheckpoint(tally, config, 1) : verdict
  }

const checkIn: Change = (tally, _config, epoch) => {
  if (epoch !== tally.epoch) return "ended"
  tally.open--
  if (tally.count > 0) tally.count--
  return "ok"
}

/** Forks stop at the first failure. Those that come while it stands are stopped as they start. */
const recordFailure = (tally: Tally, config: Config): void => {
  if (config.onFailure === "failFast" && tally.failed === tally.cleared) tally.stops++
  tally.failed++
}

/** A worker or an action has failed outside any checkpoint. Every wait fails until a reset, whatever the policy. */
export const breakDown: Change = (tally, config) => {
  if (!config.rules.takesFailures(tally, config) || stateOf({ ...tally, cleared: tally.failed }, config) === "released")
    return "ended"
  tally.halt = broken
  recordFailure(tally, config)
  return "ok"
}

export const failuresOf = ({ failures, tally }: Report): CheckpointFailed =>
  new CheckpointFailed({ failures, total: tally.failed - tally.cleared })

export const explainStall = ({ failures: [first] }: Report): string =>
  first === undefined
    ? "a supervised worker exited without counting. Reserve a checkpoint for each worker, and share that."
    : "work has failed, and its worker may have had more to do. Reserve every checkpoint before the work starts, " +
      `or pass onFailure: "failFast".${describeFailure(first)}`

export const isDeserted = (tally: Tally): boolean =>
  (tally.left === 1 || tally.failed > tally.cleared) && tally.open === 0

/** A checkpoint takes one off the count when it settles. */
export const counterRules = (kind: string): Omit<Rules, "changes"> => ({
  kind,
  stateOf: (tally, config) => {
    if (tally.halt === cancelled) return "cancelled"
    if (tally.halt !== notHalted || hasFailedFast(tally, config)) return "failed"
    return tally.count > 0 ? "waiting" : tally.failed > tally.cleared ? "failed" : "released"
  },
  takesFailures: isWaiting,
  issue: openCheckpoint,
  checkIn,
  fail: (tally, config, epoch) => {
    if (epoch !== tally.epoch) return "ended"
    const isLate = config.onFailure !== "ignore" && !config.rules.takesFailures(tally, config)
    if (config.onFailure !== "ignore" && !isLate) recordFailure(tally, config)
    checkIn(tally, config, epoch)
    return isLate ? "late" : "ok"
  },
  enter: (tally, config) => {
    config.rules.whileAwaited?.(tally, config, 0)
    const state = stateOf(tally, config)
    return state === "waiting" ? "ok" : state === "released" ? "zero" : "ended"
  },
  explain: failuresOf,
  checkpointsNeeded: (tally) => tally.count,
  stall: { isLikely: isDeserted, explain: explainStall }
})
