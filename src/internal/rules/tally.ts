/**
 * The state of a primitive, as plain numbers, and the rules that tell one kind from another. Every back end stores
 * this record and changes it only through `changes.ts`, or on Redis through that file's twin in Lua.
 */
import type { OnFailure, State } from "../../Primitive.ts"

/** How many failures and pending checkpoints are listed. */
export const listLimit = 100

export interface Rules {
  readonly kind: string
  /**
   * What a checkpoint is.
   * - `"added"`: one more on the count, taken off when it settles.
   * - `"counted"`: one off the count when it settles.
   * - `"rationed"`: the same, and there are only as many as the initial count.
   * - `"member"`: a party of a cycle. It leaves the count alone, and its failure breaks the cycle.
   */
  readonly checkpoints: "added" | "counted" | "rationed" | "member"
  /**
   * What the count can do.
   * - `"forgiving"`: it stops at zero and can rise again. A failure is dropped once a wait has reported it.
   * - `"strict"`: passing zero, or rising from it, is refused.
   * - `"closing"`: it stops at zero, and any outcome is final.
   */
  readonly counting: "forgiving" | "strict" | "closing"
}

/** The rules with one constructor's options. */
export interface Config extends Rules {
  readonly name: string | undefined
  /** The kind and the quoted name, for messages. */
  readonly title: string
  readonly onFailure: OnFailure
  readonly onInterrupt: "withdraw" | "break"
  readonly onLeave: "continue" | "break"
}

/** The values of `Tally.halt`: what ended the primitive, other than its count. They are stored in Redis. */
export const notHalted = 0
export const cancelled = 1
export const sealed = 2
export const broken = 3

export interface Tally {
  /** What is left. In a cycle: the parties that have not arrived. */
  count: number
  /** What a reset, or a cycle's next generation, starts from. */
  initial: number
  /** Resets so far. A checkpoint counts only in the epoch that issued it. */
  epoch: number
  /** Checkpoints issued in this epoch, and how many of those are open. */
  issued: number
  open: number
  /** Failures are numbered from 1 and never renumbered. Those above `cleared`, up to `failed`, still stand. */
  failed: number
  cleared: number
  /** Failures above this, up to `cleared`, were reported through one handle and still stand for the others. */
  kept: number
  /** 1 once a barrier's member, or a supervised thread that never counted, has ended in this epoch. */
  left: number
  halt: number
  /** How often forks were told to stop. A count, so that a remote holder cannot miss one that a reset undid. */
  stops: number
  /** 1 once a drain has begun. */
  draining: number
  /** Generations that have tripped. */
  generation: number
}

export const makeTally = (count: number): Tally => ({
  count,
  initial: count,
  epoch: 0,
  issued: 0,
  open: 0,
  failed: 0,
  cleared: 0,
  kept: 0,
  left: 0,
  halt: notHalted,
  stops: 0,
  draining: 0,
  generation: 0
})

export const isCycle = (rules: Rules): boolean => rules.checkpoints === "member"

const hasFailedFast = (tally: Tally, config: Config): boolean =>
  tally.failed > tally.cleared && config.onFailure === "failFast"

export const stopsForks = (tally: Tally, config: Config): boolean =>
  tally.halt === cancelled || hasFailedFast(tally, config)

export const stateOf = (tally: Tally, config: Config): State => {
  if (tally.halt === cancelled) return "cancelled"
  if (tally.halt !== notHalted || hasFailedFast(tally, config)) return "failed"
  if (tally.count > 0 || isCycle(config)) return "waiting"
  return tally.failed > tally.cleared ? "failed" : "released"
}

export const isWaiting = (tally: Tally, config: Config): boolean => stateOf(tally, config) === "waiting"

/** Whether the latest failure is among those that an error lists, so that its details are worth keeping. */
export const listsLatestFailure = (tally: Tally): boolean => tally.failed - tally.cleared <= listLimit

/** A copy of the tally as it is for a handle that was given the failures up to a number. */
export const seenSince = <T extends Tally>(tally: T, since: number = tally.cleared): T => ({
  ...tally,
  cleared: Math.min(tally.cleared, Math.max(tally.kept, since))
})

const tallyFields = /* @__PURE__ */ Object.keys(/* @__PURE__ */ makeTally(0)) as Array<keyof Tally>

export const isSameTally = (a: Tally, b: Tally): boolean => tallyFields.every((field) => a[field] === b[field])
