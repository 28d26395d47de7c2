/**
 * Every way a tally can change. Each change is synchronous, touches nothing but the tally, and leaves it as it was
 * when it refuses. A back end makes it atomic.
 *
 * Counts keep moving after `cancel` or an early failure, so that `remaining` shows the work that is still running.
 */
import { broken, cancelled, type Config, isCycle, isWaiting, notHalted, sealed, type Tally } from "./tally.ts"

/**
 * - `"ok"`: done. `"zero"`: done, and this change took the count to zero. `"cancelled"`: done, after a `cancel`.
 * - `"late"`: a failed checkpoint was counted, but the outcome was decided, so no wait will report it.
 * - `"ended"`, `"excess"`, `"saturated"`: refused.
 */
export type Verdict = "ok" | "zero" | "cancelled" | "late" | "ended" | "excess" | "saturated"

export type Change = (tally: Tally, config: Config, amount: number) => Verdict

// The counter

export const add: Change = (tally, config, amount) => {
  if (config.counting === "closing" ? !isWaiting(tally, config) : config.counting === "strict" && tally.count === 0) {
    return "ended"
  }
  if (amount > Number.MAX_SAFE_INTEGER - tally.count) return "saturated"
  tally.count += amount
  if (amount > 0) tally.kept = tally.cleared
  return "ok"
}

export const subtract: Change = (tally, config, amount) => {
  const before = tally.count
  if (config.counting === "strict" && amount > before && before > 0) return "excess"
  tally.count = Math.max(0, before - amount)
  if (config.counting === "closing" && tally.halt === cancelled) return "cancelled"
  return before === 0 ? "ended" : tally.count === 0 ? "zero" : "ok"
}

/** Gives up a bare hold. It never takes the count of an open checkpoint. */
export const letGo: Change = (tally, config) => {
  if (tally.count > tally.open) return subtract(tally, config, 1)
  return tally.halt === cancelled ? "cancelled" : "ended"
}

/** Gives up the creator's hold once, unless the count shows that it is already gone. */
export const beginDrain: Change = (tally) => {
  if (tally.draining === 0 && tally.count > tally.open) tally.count--
  tally.draining = 1
  return "ok"
}

/** Ends a rationed round that is being waited for and has nothing left to wait for. */
export const seal: Change = (tally, config) => {
  if (config.checkpoints !== "rationed" || tally.open > 0 || !isWaiting(tally, config)) return "ended"
  tally.halt = sealed
  return "ok"
}

/** A waiter has received the failures up to a number. */
export const clearFailures: Change = (tally, _config, upTo) => {
  if (tally.halt !== broken) tally.cleared = Math.max(tally.cleared, upTo)
  return "ok"
}

// The cycle

const breakIfLeft = (tally: Tally, config: Config): void => {
  if (tally.left === 1 && config.onLeave === "break" && tally.halt === notHalted) tally.halt = broken
}

export const arrive: Change = (tally, config) => {
  if (tally.count > 1) breakIfLeft(tally, config)
  if (tally.halt !== notHalted) return "ended"
  return --tally.count > 0 ? "ok" : trip(tally)
}

export const trip = (tally: Tally): Verdict => {
  tally.count = tally.initial
  tally.generation++
  return "zero"
}

/** Takes back an arrival. The caller has checked that its generation is still open. */
export const withdraw: Change = (tally, config, amount) => {
  tally.count++
  return config.onInterrupt === "break" ? breakDown(tally, config, amount) : "ok"
}

// Both

/** Someone has ended for good. Parties that are waiting now may be waiting for it. */
export const leave: Change = (tally, config) => {
  tally.left = 1
  if (isCycle(config) && tally.count < tally.initial) breakIfLeft(tally, config)
  return "ok"
}

/** A forgiving counter has no final outcome, so it keeps even a late failure for the next wait. */
const takesFailures = (tally: Tally, config: Config): boolean =>
  config.counting === "forgiving" ? tally.halt === notHalted : isWaiting(tally, config)

/** Forks stop at the first failure. Those that come while it stands are stopped as they start. */
const recordFailure = (tally: Tally, config: Config): void => {
  if (config.onFailure === "failFast" && tally.failed === tally.cleared) tally.stops++
  tally.failed++
}

export const cancel: Change = (tally, config) => {
  if (!isWaiting(tally, config)) return "ended"
  tally.halt = cancelled
  tally.stops++
  return "ok"
}

/** Fails every wait until a reset, whatever the count and the failure policy. */
export const breakDown: Change = (tally, config) => {
  if (!takesFailures(tally, config) || (tally.count === 0 && !isCycle(config))) return "ended"
  tally.halt = broken
  recordFailure(tally, config)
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

export const issue: Change = (tally, config) => {
  if (config.checkpoints === "added") {
    const verdict = add(tally, config, 1)
    if (verdict !== "ok") return verdict
  } else if (config.checkpoints === "rationed" && (tally.issued === tally.initial || !isWaiting(tally, config))) {
    return "ended"
  }
  tally.issued++
  tally.open++
  return "ok"
}

export const checkIn: Change = (tally, config, epoch) => {
  if (epoch !== tally.epoch) return "ended"
  tally.open--
  if (isCycle(config)) return leave(tally, config, 0)
  if (tally.count > 0) tally.count--
  return "ok"
}

export const checkInFailed: Change = (tally, config, epoch) => {
  if (epoch !== tally.epoch) return "ended"
  const isIgnored = !isCycle(config) && config.onFailure === "ignore"
  const isInTime = takesFailures(tally, config)
  if (isCycle(config)) breakDown(tally, config, epoch)
  else if (isInTime && !isIgnored) recordFailure(tally, config)
  checkIn(tally, config, epoch)
  return isInTime || isIgnored ? "ok" : "late"
}
