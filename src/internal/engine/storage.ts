/** What the engine needs of a store: one name's rows, within one transaction. */
import type * as Effect from "effect/Effect"
import type { Failure } from "../../Checkpoint.ts"
import type { Report } from "../rules/rules.ts"
import type { Meta, Operation, Results, StoreTally, Undelivered } from "../store/protocol.ts"

export interface State {
  readonly meta: Meta
  readonly tally: StoreTally
  reason?: string | undefined
  leaver?: string | undefined
  /** The lease of the open round. */
  owner?: string | undefined
  /** Whether a fiber may be waiting for the next ending. */
  awaited: boolean
  isLost: boolean
  /** Whether a deadline has put `expiresAt` off. */
  isExtended: boolean
  /** The latest ending that was no success, and the latest such that was trimmed away. */
  badEnding: number
  forgotten: number
  /** No deadline falls before this time, unless it is 0. */
  checkAt: number
  expiresAt: number
  /** Until when every change is announced. */
  watchedUntil: number
  version: number
  changedAt: number
  readonly batch?: BatchState
  /** How many rows of history there are. */
  readonly rows: { failure: number; ending: number }
}

export interface BatchState {
  /** Jobs. `running` have a live attempt, and `doomed` are open although their last attempt has failed. */
  succeeded: number
  failed: number
  running: number
  doomed: number
  isSealed: boolean
  /** Whether `idleLimit` ended it. */
  isAbandoned: boolean
  readonly createdAt: number
  /** The last add, seal or end of an attempt. */
  activeAt: number
  lastOrder: number
  /** When a consumer of its topic should look at it next. */
  lookAt: number
  stepFailures: number
  /** When the finishing step may be tried. */
  stepAt: number
  isStepDone: boolean
  /** Whether callers' own transactions can no longer change it. Only a storage with an `outside` sets it. */
  isShut?: boolean
}

export interface OpenJob {
  /** How many attempts are alive. */
  readonly live: number
  readonly error?: Failure | undefined
  readonly isDoomed?: boolean
}

/** It is under a lease, or else waits for a claim, perhaps until a deadline. `awaits` is a member's ending. */
export interface StoredCheckpoint {
  readonly label: string | undefined
  readonly since: number
  holder: string
  process: string
  hasDeadline?: boolean
  awaits?: number
}

/** The kinds of row, and what each has. */
export interface Values {
  state: State
  /** In the order issued, and grouped by lease. */
  checkpoint: StoredCheckpoint
  /** Ordered by time. The key says what falls due. */
  deadline: null
  failure: Failure
  ending: Omit<Report, "failures">
  /** A session's latest change. */
  session: Pick<Results, "lease" | "results"> & { readonly sequence: number; readonly keepUntil: number }
  /** A lease's arrivals. */
  arrivals: { readonly ending: number; readonly count: number; readonly isExpired?: boolean }
  /** A holder whose claim was taken over, grouped by lease. */
  takeover: null
  once: null
  /** In the order added. */
  openJob: OpenJob
  settledJob: "succeeded" | "failed"
  /** An open job that has an error, the latest first. */
  failing: null
}

export interface Row<Value> {
  readonly key: string
  readonly value: Value
  readonly order?: number
  readonly group?: string | undefined
}

/** The rows of a group by key, or else those above an order by order and key. */
export type Query = { readonly limit: number } & ({ readonly group: string } | { readonly above?: number })

/** What a caller's own transaction has done to a batch. A `finish` or a `finishStep` is always a success. */
export type JournalEntry = Operation<"add" | "seal" | "finish" | "finishStep">

/** For a store where callers' own transactions change a batch, without the name's lock. */
export interface Outside {
  /** The notes that have committed and are not yet counted. */
  readonly takeJournal: Effect.Effect<ReadonlyArray<JournalEntry>, Undelivered>
  /** `true` if the notes were all, and no more can come before this request is over. */
  readonly shut: Effect.Effect<boolean, Undelivered>
}

export interface Storage<Kinds = Values> {
  readonly outside?: Outside
  get<Kind extends keyof Kinds>(kind: Kind, key: string): Effect.Effect<Row<Kinds[Kind]> | undefined, Undelivered>
  list<Kind extends keyof Kinds>(kind: Kind, query: Query): Effect.Effect<ReadonlyArray<Row<Kinds[Kind]>>, Undelivered>
  put<Kind extends keyof Kinds>(kind: Kind, row: Row<Kinds[Kind]>): Effect.Effect<void, Undelivered>
  /** One row, those of a kind, or all. */
  remove(kind?: keyof Kinds, key?: string): Effect.Effect<void, Undelivered>
}

export type Steps<A = void> = Effect.fn.Return<A, Undelivered>
