/**
 * The rules that the counting primitives start from. Counts keep moving after `cancel` or an early failure, so that a
 * snapshot's `remaining` shows the work that is still running.
 */
import { CheckpointFailed } from "../../Errors.ts"
import { describeFailure } from "../failureText.ts"
import {
  type Change,
  type Config,
  hasFailedFast,
  isWaiting,
  type PlainChange,
  type Report,
  type Rules
} from "./rules.ts"
import { broken, cancelled, hasSomeoneLeft, hasStandingFailure, notHalted, type Tally } from "./tally.ts"

export const cancel: PlainChange = (tally, config) => {
  if (!isWaiting(tally, config)) return "ended"
  tally.halt = cancelled
  tally.stops++
  return "ok"
}

/** Begins a new epoch at the initial count, with no checkpoint, failure or cancellation. */
export const restart: PlainChange = (tally) => {
  tally.count = tally.initial
  tally.epoch++
  tally.issued = 0
  tally.open = 0
  tally.left = 0
  tally.cleared = tally.failed
  tally.kept = tally.failed
  tally.halt = notHalted
  return "ok"
}

export const resetTo: Change = (tally, config, count) => {
  tally.initial = count
  return restart(tally, config)
}

export const raise: Change = (tally, _config, amount) => {
  if (amount > Number.MAX_SAFE_INTEGER - tally.count) return "saturated"
  tally.count += amount
  return "ok"
}

/** Takes `amount` off the count, but never goes below zero. */
export const lower: Change = (tally, _config, amount) => {
  if (tally.count === 0) return "ended"
  tally.count = Math.max(0, tally.count - amount)
  return tally.count === 0 ? "zero" : "ok"
}

export const openCheckpoint: PlainChange = (tally) => {
  tally.issued++
  tally.open++
  return "ok"
}

/** The `issue` of a primitive whose checkpoints each add one to the count, by its own rule `add`. */
export const addCheckpoint =
  (add: Change): Change =>
  (tally, config, _amount, isEnclosed) => {
    const verdict = add(tally, config, 1, isEnclosed)
    return verdict === "ok" ? openCheckpoint(tally, config) : verdict
  }

const checkIn: Change = (tally, _config, epoch) => {
  if (epoch !== tally.epoch) return "ended"
  tally.open--
  if (tally.count > 0) tally.count--
  return "ok"
}

/**
 * Under `"failFast"`, the first standing failure stops the forks. A later fork is stopped as it starts, because
 * `stopsForks` is then true.
 */
const recordFailure = (tally: Tally, config: Config): void => {
  if (config.onFailure === "failFast" && !hasStandingFailure(tally)) tally.stops++
  tally.failed++
}

/** A worker or an action has failed outside any checkpoint. Every wait fails until a reset, whatever the policy. */
export const breakDown: PlainChange = (tally, config) => {
  if (!config.rules.takesFailures(tally, config)) return "ended"
  // If all work is done, no wait depends on the worker, so nothing breaks. That case is a `WaitGroup`, whose
  // `takesFailures` is true even at zero. `stateOf` calls it "released" only if no failure stands, hence the copy.
  const withoutFailures = { ...tally, cleared: tally.failed }
  if (config.rules.stateOf(withoutFailures, config) === "released") return "ended"
  tally.halt = broken
  recordFailure(tally, config)
  return "ok"
}

export const failuresOf = ({ failures, tally }: Report): CheckpointFailed =>
  new CheckpointFailed({ failures, total: tally.failed - tally.cleared })

/** The end of the warning about a stall that `isDeserted` has found. It follows a colon, so it starts in lower case. */
export const explainStall = ({ failures: [first] }: Report): string =>
  first === undefined
    ? "a supervised worker exited without counting. Reserve a checkpoint for each worker, and share the checkpoint in place of the primitive."
    : "work has failed, and its worker may have had more to do. Reserve every checkpoint before the work starts, " +
      `or pass onFailure: "failFast".${describeFailure(first)}`

/** Whether a worker has left or failed, and no checkpoint is open. */
export const isDeserted = (tally: Tally): boolean =>
  (hasSomeoneLeft(tally) || hasStandingFailure(tally)) && tally.open === 0

/** The rules that a counting primitive starts from. Each checkpoint takes one off the count when it settles. */
export const counterRules = (kind: string): Omit<Rules, "changes"> => ({
  kind,
  stateOf: (tally, config) => {
    if (tally.halt === cancelled) return "cancelled"
    if (tally.halt !== notHalted || hasFailedFast(tally, config)) return "failed"
    if (tally.count > 0) return "waiting"
    return hasStandingFailure(tally) ? "failed" : "released"
  },
  takesFailures: isWaiting,
  issue: openCheckpoint,
  checkIn,
  fail: (tally, config, epoch) => {
    if (epoch !== tally.epoch) return "ended"
    if (config.onFailure === "ignore") return checkIn(tally, config, epoch)
    const isLate = !config.rules.takesFailures(tally, config)
    if (!isLate) recordFailure(tally, config)
    checkIn(tally, config, epoch)
    return isLate ? "late" : "ok"
  },
  enter: (tally, config) => {
    config.rules.whileAwaited?.(tally, config)
    const state = config.rules.stateOf(tally, config)
    if (state === "waiting") return "ok"
    // The wait does not suspend: with "zero" it passes, and with "ended" it fails.
    return state === "released" ? "zero" : "ended"
  },
  explain: failuresOf,
  checkpointsNeeded: (tally) => tally.count,
  stall: { isLikely: isDeserted, explain: explainStall }
})
