/** The rules of `Barrier`, which `Phaser` shares. The count is of the parties that have not arrived. */
import * as Cause from "effect/Cause"
import { Broken } from "../../Errors.ts"
import { defect } from "../failureText.ts"
import { breakDown, cancel, openCheckpoint } from "./counterRules.ts"
import type { Change, Config, PlainChange, Rules, Verdict } from "./rules.ts"
import { broken, cancelled, hasSomeoneLeft, notHalted, type Tally } from "./tally.ts"

const leftEarly =
  "This member has ended, so the others would wait for it for ever. Give all members the same number of waits."

/** Ends the generation and starts the next in the same step, so a fast party cannot arrive twice in one generation. */
export const trip = (tally: Tally): Verdict => {
  tally.count = tally.initial
  tally.generation++
  return "zero"
}

const breakIfLeft = (tally: Tally, config: Config): void => {
  if (hasSomeoneLeft(tally) && config.onLeave === "break" && tally.halt === notHalted) tally.halt = broken
}

/**
 * A member has ended. Under `onLeave: "break"`, this breaks the barrier if a party is waiting. If none is, `enter`
 * breaks the barrier when a party would have to wait.
 */
const leave: PlainChange = (tally, config) => {
  tally.left = 1
  const hasArrivals = tally.count < tally.initial
  if (hasArrivals) breakIfLeft(tally, config)
  return "ok"
}

const checkIn: Change = (tally, config, epoch) => {
  if (epoch !== tally.epoch) return "ended"
  tally.open--
  return leave(tally, config)
}

export const withdraw: Change = (tally, config, arrivals) => {
  tally.count += arrivals
  return config.onInterrupt === "break" ? breakDown(tally, config) : "ok"
}

/** A barrier's checkpoints are its members. Only arrivals change the count. A member's failure breaks the barrier. */
export const barrierRules = (kind: string): Rules => ({
  kind,
  stateOf: ({ halt }) => {
    if (halt === notHalted) return "waiting"
    return halt === cancelled ? "cancelled" : "failed"
  },
  changes: { cancel },
  issue: openCheckpoint,
  checkIn,
  fail: (tally, config, epoch) => {
    if (epoch !== tally.epoch) return "ended"
    const isLate = breakDown(tally, config) !== "ok"
    checkIn(tally, config, epoch)
    return isLate ? "late" : "ok"
  },
  takesFailures: ({ halt }) => halt === notHalted,
  leave,
  enter: (tally, config) => {
    // Only an arrival that would suspend can be left waiting for a member that has gone.
    if (tally.count > 1) breakIfLeft(tally, config)
    if (tally.halt !== notHalted) return "ended"
    tally.count--
    return tally.count > 0 ? "ok" : trip(tally)
  },
  withdraw,
  passage: (generation, isLeader) => ({ isLeader, generation }),
  explain: ({ failures: [firstFailure], leaver, tally }) => {
    if (firstFailure !== undefined) return new Broken(firstFailure)
    // The cause is empty only if no member has left and the back end has no details of the failure.
    return new Broken({ label: leaver, cause: hasSomeoneLeft(tally) ? defect(leftEarly) : Cause.empty })
  },
  nests: true,
  isIdle: (tally) => tally.count === tally.initial
})
