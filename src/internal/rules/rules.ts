/** What tells one kind of primitive from another. Each primitive's file has its `rules`, and Redis has a twin in Lua. */
import type { Failure } from "../../Checkpoint.ts"
import type { WaitError } from "../../Errors.ts"
import type { OnFailure, State } from "../../Primitive.ts"
import { cancelled, type Tally } from "./tally.ts"

/**
 * - `"ok"`: done. `"zero"`: done, and this change took the count to zero. `"cancelled"`: done, after a `cancel`.
 * - `"late"`: a failed checkpoint was counted, but the outcome was decided, so no wait will report it.
 * - `"ended"`, `"excess"`, `"saturated"`: refused.
 */
export type Verdict = "ok" | "zero" | "cancelled" | "late" | "ended" | "excess" | "saturated"

/**
 * Synchronous. It touches only the tally, and leaves that as it was when it refuses. A back end makes it atomic.
 * `isEnclosed`: the caller runs under one of the primitive's open checkpoints. It is given only where a policy reads it.
 */
export type Change = (tally: Tally, config: Config, amount: number, isEnclosed?: boolean) => Verdict

export const asEnclosed =
  (change: Change): Change =>
  (tally, config, amount) =>
    change(tally, config, amount, true)

type CountChange = "add" | "subtract" | "letGo" | "restart" | "resetTo"
export type ChangeName = CountChange | "cancel" | "beginDrain" | "seal" | "clearFailures"

/** A tally with the text that explains it. `leaver` is the label of the first member to leave. */
export interface Report {
  readonly tally: Tally
  readonly reason: string | undefined
  readonly failures: ReadonlyArray<Failure>
  readonly leaver: string | undefined
}

export interface Rules {
  readonly kind: string
  readonly stateOf: (tally: Tally, config: Config) => State
  /** What the members can ask for. */
  readonly changes: { readonly [Name in ChangeName]?: Change }

  readonly issue: Change
  /** These two take the epoch that issued the checkpoint. */
  readonly checkIn: Change
  readonly fail: Change
  /** Whether a failure can still become part of an outcome. */
  readonly takesFailures: (tally: Tally, config: Config) => boolean
  /** Someone has ended for good. Absent where that decides nothing. */
  readonly leave?: Change

  /** A wait begins. `"ok"`: it suspends. `"zero"`: it passes, with all who wait. `"ended"`: it fails. */
  readonly enter: Change
  /** Takes back that many waits. Absent where a wait changes nothing. */
  readonly withdraw?: Change
  /** Applies whenever someone is waiting. */
  readonly whileAwaited?: Change
  /** What a wait yields, if not void. */
  readonly passage?: (generation: number, isLeader: boolean) => unknown
  /** Why a wait fails, in the state `"failed"`. */
  readonly explain: (report: Report) => WaitError["reason"]
  /** If it is set, a reset cancels the present waits with this reason. */
  readonly resetReason?: string

  /** Whether other threads and processes must hear of a change that ends no wait. */
  readonly announces?: (before: Tally, after: Tally, config: Config) => boolean
  /** Whether nothing follows an outcome, so that a store can let the state expire. */
  readonly isFinal?: boolean
  /** Whether members must know which checkpoint a fiber runs under. */
  readonly nests?: boolean
  /** Whether the failure that stopped a fork stands for it, so that it is not a failure of its own. */
  readonly excusesStopped?: (config: Config) => boolean

  /** For warnings: how many checkpoints must settle before a wait can end, where that depends on them. */
  readonly checkpointsNeeded?: (tally: Tally) => number
  /** For warnings: whether nothing is due although the state is `"waiting"`. */
  readonly isIdle?: (tally: Tally) => boolean
  /** For warnings: whether someone has gone who may have been needed while nobody else is at work, and what to say. */
  readonly stall?:
    { readonly isLikely: (tally: Tally) => boolean; readonly explain: (report: Report) => string } | undefined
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
  tally.failed > tally.cleared && config.onFailure === "failFast"

export const stopsForks = (tally: Tally, config: Config): boolean =>
  tally.halt === cancelled || hasFailedFast(tally, config)

/** What a change means for those who were waiting before it. */
export const outcomeOf = (before: Tally, after: Tally, config: Config): State | "reset" => {
  if (config.rules.resetReason !== undefined && after.epoch !== before.epoch) return "reset"
  return after.generation > before.generation ? "released" : stateOf(after, config)
}

/** Whether other threads and processes must hear of a change, apart from the waits that it ends. */
export const isWorthAnnouncing = (before: Tally, after: Tally, config: Config): boolean =>
  after.stops !== before.stops ||
  config.rules.announces?.(before, after, config) === true ||
  config.rules.stall?.isLikely(after) !== config.rules.stall?.isLikely(before)
