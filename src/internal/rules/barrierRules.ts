/** The rules of `Barrier`, which `Phaser` shares. The count is of the parties that have not arrived. */
import * as Cause from "effect/Cause"
import { Broken } from "../../Errors.ts"
import { defect } from "../failureText.ts"
import { breakDown, cancel, openCheckpoint } from "./counterRules.ts"
import type { Change, Config, Rules, Verdict } from "./rules.ts"
import { broken, cancelled, notHalted, type Tally } from "./tally.ts"

const leftEarly = "It has ended, so the others would wait for it for ever. Give all members the same number of waits."

/** The next generation starts in the same step, so a fast party cannot arrive twice in one. */
export const trip = (tally: Tally): Verdict => {
  tally.count = tally.initial
  tally.generation++
  return "zero"
}

const breakIfLeft = (tally: Tally, config: Config): void => {
  if (tally.left === 1 && config.onLeave === "break" && tally.halt === notHalted) tally.halt = broken
}

/** Parties that are waiting now may be waiting for the one that leaves. */
const leave: Change = (tally, config) => {
  tally.left = 1
  if (tally.count < tally.initial) breakIfLeft(tally, config)
  return "ok"
}

const checkIn: Change = (tally, config, epoch) => {
  if (epoch !== tally.epoch) return "ended"
  tally.open--
  return leave(tally, config, 0)
}

/** A checkpoint is a member. It leaves the count alone, and its failure breaks the barrier. */
export const barrierRules = (kind: string): Rules => ({
  kind,
  stateOf: ({ halt }) => (halt === notHalted ? "waiting" : halt === cancelled ? "cancelled" : "failed"),
  changes: { cancel },
  issue: openCheckpoint,
  checkIn,
  fail: (tally, config, epoch) => {
    if (epoch !== tally.epoch) return "ended"
    const isLate = breakDown(tally, config, 0) !== "ok"
    checkIn(tally, config, epoch)
    return isLate ? "late" : "ok"
  },
  takesFailures: ({ halt }) => halt === notHalted,
  leave,
  enter: (tally, config) => {
    if (tally.count > 1) breakIfLeft(tally, config)
    if (tally.halt !== notHalted) return "ended"
    return --tally.count > 0 ? "ok" : trip(tally)
  },
  withdraw: (tally, config, arrivals) => {
    tally.count += arrivals
    return config.onInterrupt === "break" ? breakDown(tally, config, 0) : "ok"
  },
  passage: (generation, isLeader) => ({ isLeader, generation }),
  explain: ({ failures, leaver, tally }) =>
    new Broken(failures[0] ?? { label: leaver, cause: tally.left === 1 ? defect(leftEarly) : Cause.empty }),
  nests: true,
  isIdle: (tally) => tally.count === tally.initial
})
