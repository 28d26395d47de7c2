/**
 * What tells one kind of primitive from another. Each primitive's file has its `rules`, and Redis has a twin in Lua.
 */
import type { Failure } from "../../Checkpoint.ts"
import type { WaitError } from "../../Errors.ts"
import type { OnFailure, State } from "../../Primitive.ts"
import { cancelled, hasStandingFailure, type Tally } from "./tally.ts"

/**
 * What became of a change.
 *
 * - `"ok"`: applied.
 * - `"zero"`: applied, and it took the count to zero.
 * - `"cancelled"`: applied, after a `cancel`.
 * - `"late"`: a failed checkpoint was counted, but the outcome was decided, so no wait will report it.
 * - `"ended"`: refused, because the primitive or the checkpoint's epoch has ended.
 * - `"excess"`: refused, because the amount is more than the count.
 * - `"saturated"`: refused, because the count would pass `Number.MAX_SAFE_INTEGER`.
 */
export type Verdict = "ok" | "zero" | "cancelled" | "late" | "ended" | "excess" | "saturated"

/**
 * One rule. It is synchronous, touches only the tally, and leaves the tally as it was when it refuses. A back end makes
 * it atomic. `isEnclosed` says that the caller runs under one of the primitive's open checkpoints. Only `whileDraining:
 * "refuse"` reads `isEnclosed`, so callers work it out only under that policy.
 */
export type Change = (tally: Tally, config: Config, amount: number, isEnclosed?: boolean) => Verdict

/** A change that takes no amount. */
export type PlainChange = (tally: Tally, config: Config) => Verdict

/** What `Backend.apply` is given as the amount of a change that takes none. */
export const noAmount = 0

/** The change as it applies to a caller that runs under one of the primitive's open checkpoints. */
export const asEnclosed =
  (change: Change): Change =>
  (tally, config, amount) =>
    change(tally, config, amount, true)

type CountChange = "add" | "subtract" | "letGo" | "restart" | "resetTo"
export type ChangeName = CountChange | "cancel" | "beginDrain" | "seal" | "clearFailures"

/** A tally with the text that explains it. */
export interface Report {
  readonly tally: Tally
  /** What `cancel` was given. */
  readonly reason: string | undefined
  readonly failures: ReadonlyArray<Failure>
  /** The label of a barrier's first member to leave. */
  readonly leaver: string | undefined
}

/** For the warning about a wait that is probably hung. */
export interface Stall {
  /** Whether someone who may have been needed has gone, and nobody else is at work. */
  readonly isLikely: (tally: Tally) => boolean
  /** What went wrong, and what to do about it. */
  readonly explain: (report: Report) => string
}

export interface Rules {
  readonly kind: string
  readonly stateOf: (tally: Tally, config: Config) => State
  /** The changes that the primitive's members pass to `Backend.apply`. */
  readonly changes: { readonly [Name in ChangeName]?: Change }

  /** Opens a checkpoint. */
  readonly issue: Change
  /** Settles a checkpoint as done. The amount is the epoch that issued it. */
  readonly checkIn: Change
  /** Settles a checkpoint as failed. The amount is the epoch that issued it. */
  readonly fail: Change
  /** Whether a failure can still become part of an outcome. */
  readonly takesFailures: (tally: Tally, config: Config) => boolean
  /** A barrier's member, or a supervised thread, has ended for good. Absent where that decides nothing. */
  readonly leave?: PlainChange

  /** A wait begins. `"ok"`: it suspends. `"zero"`: it passes, with all who wait. `"ended"`: it fails. */
  readonly enter: Change
  /** Takes back arrivals, as many as the amount. Absent where a wait changes nothing. */
  readonly withdraw?: Change
  /** Applied when a wait begins, and after each change while someone is waiting. */
  readonly whileAwaited?: PlainChange
  /** Makes the value that a successful wait yields. Absent where a wait yields `void`. */
  readonly passage?: (generation: number, isLeader: boolean) => unknown
  /** Why a wait fails, in the state `"failed"`. */
  readonly explain: (report: Report) => WaitError["reason"]
  /** If it is set, a reset cancels the present waits with this reason. */
  readonly resetReason?: string

  /** Whether other threads and processes must hear of a change that ends no wait. */
  readonly announces?: (before: Tally, after: Tally, config: Config) => boolean
  /** Whether the primitive cannot be used again once it has an outcome, so that a store can let the state expire. */
  readonly isFinal?: boolean
  /** Whether the primitive must know which checkpoint a fiber runs under. See `core/nesting.ts`. */
  readonly nests?: boolean
  /**
   * Whether a fork that the primitive interrupted checks in, and does not fail. A `WaitGroup` reports the failure that
   * triggered `"failFast"` once, and its next wait must not fail again for the forks that were stopped because of it.
   */
  readonly excusesStopped?: (config: Config) => boolean

  /** For warnings: how many checkpoints must settle before a wait can end, where that depends on them. */
  readonly checkpointsNeeded?: (tally: Tally) => number
  /** For warnings: whether the primitive expects no progress, although its state is `"waiting"`. */
  readonly isIdle?: (tally: Tally) => boolean
  readonly stall?: Stall | undefined
}

/** One constructor's options, with their defaults. */
export interface Policy {
  readonly onFailure: OnFailure
  readonly onInterrupt: "withdraw" | "break"
  readonly onLeave: "continue" | "break"
  readonly whileDraining: "accept" | "refuse"
}

export interface Config extends Policy {
  readonly rules: Rules
  readonly name: string | undefined
  /** The kind and the quoted name, for messages. */
  readonly title: string
}

export const stateOf = (tally: Tally, config: Config): State => config.rules.stateOf(tally, config)

export const isWaiting = (tally: Tally, config: Config): boolean => stateOf(tally, config) === "waiting"

export const hasFailedFast = (tally: Tally, config: Config): boolean =>
  hasStandingFailure(tally) && config.onFailure === "failFast"

/** Whether the primitive has stopped its forks, so that a new fork must be interrupted as it starts. */
export const stopsForks = (tally: Tally, config: Config): boolean =>
  tally.halt === cancelled || hasFailedFast(tally, config)

/** What a change means for those who were waiting before it. */
export const outcomeOf = (before: Tally, after: Tally, config: Config): State | "reset" => {
  if (config.rules.resetReason !== undefined && after.epoch !== before.epoch) return "reset"
  return after.generation > before.generation ? "released" : stateOf(after, config)
}

/** Whether other threads and processes must hear of a change, apart from the waits that it ends. */
export const isWorthAnnouncing = (before: Tally, after: Tally, config: Config): boolean => {
  const { announces, stall } = config.rules
  if (after.stops !== before.stops) return true
  if (announces?.(before, after, config)) return true
  return stall?.isLikely(after) !== stall?.isLikely(before)
}
