/** What the protocol has for batches alone. A batch is waited for, cancelled and looked at like any primitive. */
import type { Failure } from "../../Checkpoint.ts"
import type { Report } from "../rules/rules.ts"

/** How many keys one request adds, which keeps it short for everyone else. */
export const addLimit = 2000
/** How many batches one look at a topic yields. */
export const dueLimit = 64
/** A finishing step that fails is tried again after `first`, then after twice as long each time, up to `longest`. */
export const stepBackoffMillis = { first: 200, longest: 60_000 } as const
/** A time that never comes, and that Redis takes for an expiry. */
export const never = 9e13
/** An open job's `order` is the milliseconds from the batch's creation times this, so that it also tells its age. */
export const ordersPerMilli = 1024

export const lostJobMessage =
  "The batch reached its idleLimit with this job open. The queue lost it, or nobody runs it."
export const unsealedMessage = "The batch reached its idleLimit, and nobody sealed it. Did its producer die?"

export interface BatchMeta {
  readonly topic?: string | undefined
  readonly idleMillis: number
  readonly retentionMillis: number
}

/** `"cancelled"`: it was open when the batch stopped. `"missing"`: it was never added. */
export type JobState = "open" | "succeeded" | "failed" | "cancelled" | "missing"

/** `"failed"` is on the last attempt, and `"retry"` on an earlier one. */
export type AttemptEnd = "succeeded" | "failed" | "retry" | "interrupted"

export interface Progress {
  readonly total: number
  readonly succeeded: number
  readonly failed: number
  readonly running: number
  readonly queued: number
  readonly sealed: boolean
}

export interface Details {
  /** The oldest attempts, with their age in milliseconds, and the latest errors of open jobs, by key. */
  readonly running: ReadonlyArray<{ readonly key: string; readonly process: string; readonly age: number }>
  readonly errors: ReadonlyArray<Failure>
  readonly step: "none" | "waiting" | "due" | "running" | "done"
}

export interface BatchOperations {
  /** Yields the places of the keys that are not open, or `"finished"` for a key that comes too late. */
  add(keys: ReadonlyArray<string>): ReadonlyArray<number> | "finished" | Report
  seal(): null
  /** Starts an attempt under the lease, if the job is open. */
  start(id: string, key: string, process: string): JobState
  /** Yields the job's state before this. The attempt counts although its lease may have expired. */
  finish(id: string, key: string, end: AttemptEnd, failure?: Failure): JobState
  failJob(key: string, failure: Failure): JobState
  jobStates(keys: ReadonlyArray<string>): ReadonlyArray<JobState>
  progress(): Progress
  details(): Details
  /** Puts the finishing step under the lease, if it is due. */
  startStep(topic: string): boolean | "other topic"
  /** `held` is the lease that started it. A success counts although that may have expired. */
  finishStep(held: string, end: "succeeded" | "retry" | "interrupted"): null
}

/** `waitMillis` is the time until the next may fall due, from a store that nobody polls. */
export interface Due {
  readonly names: ReadonlyArray<string>
  readonly waitMillis?: number
}

/** What hints about a topic have in place of an instance. */
export const topicHint = (topic: string): string => `topic:${encodeURIComponent(topic)}`
