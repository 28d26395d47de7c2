/** The state of a primitive, as plain numbers. Every back end stores this, and changes it only by the rules. */

/** The most failures, and the most pending checkpoints, that an error or a snapshot lists. */
export const listLimit = 100

/** The values of `Tally.halt`: what ended the primitive, other than its count. Stores keep them. */
export const notHalted = 0
export const cancelled = 1
/** A round, a task group or a batch has finished, and takes no more work. */
export const sealed = 2
/** A failure has ended the primitive: at a barrier, under a batch's `"failFast"`, or outside any checkpoint. */
export const broken = 3

export interface Tally {
  /** What remains to be done. At a barrier: the parties that have not arrived. */
  count: number
  /** What a reset, or a barrier's next generation, starts from. */
  initial: number
  /** Resets so far. A checkpoint counts only in the epoch that issued it. */
  epoch: number
  /** Checkpoints issued in this epoch, and how many of those are open. */
  issued: number
  open: number
  /** Failures are numbered from 1 and never renumbered. Those above `cleared`, up to `failed`, still stand. */
  failed: number
  cleared: number
  /** Failures numbered above `kept`, up to `cleared`, were reported through one handle and stand for the others. */
  kept: number
  /**
   * A flag: 1 once a barrier's member, or a supervised thread that never changed the count, has ended in this epoch.
   */
  left: number
  /** `notHalted`, `cancelled`, `sealed` or `broken`. */
  halt: number
  /**
   * How often the forks were told to stop. It is a count and not a flag, so that another thread or process still
   * notices a stop when a reset has followed it.
   */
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

export const hasSomeoneLeft = (tally: Tally): boolean => tally.left === 1

export const hasStandingFailure = (tally: Tally): boolean => tally.failed > tally.cleared

/** Whether the latest failure is among those that an error lists, so that its details are worth keeping. */
export const listsLatestFailure = (tally: Tally): boolean => tally.failed - tally.cleared <= listLimit

/**
 * The tally as one handle sees it, when that handle was given the failures up to the number `since`. The kept failures
 * with higher numbers still stand for that handle, so the copy's `cleared` is lowered to uncover them.
 */
export const seenSince = <T extends Tally>(tally: T, since: number = tally.cleared): T => ({
  ...tally,
  cleared: Math.min(tally.cleared, Math.max(tally.kept, since))
})

const tallyFields = /* @__PURE__ */ Object.keys(/* @__PURE__ */ makeTally(0)) as Array<keyof Tally>

export const isSameTally = (a: Tally, b: Tally): boolean => tallyFields.every((field) => a[field] === b[field])
