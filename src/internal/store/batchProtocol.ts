/** What the protocol has for batches alone. A batch is waited for, cancelled and looked at like any primitive. */
import type { Failure } from "../../Checkpoint.ts"
import type { Report } from "../rules/rules.ts"
import type { Progress, Skipped } from "./batchTypes.ts"

/** How many keys one request adds. A longer request would hold up the store's other users. */
export const addLimit = 2000
/** How many names `Server.due` yields at once. */
export const dueLimit = 64
/** A finishing step that fails is tried again after `first`, then after twice as long each time, up to `longest`. */
export const stepBackoffMillis = { first: 200, longest: 60_000 } as const
/** A time that never comes, and that Redis takes for an expiry. */
export const never = 9e13
/** An open job's `order` is this times the milliseconds from the batch's creation to the job's, and so tells its age. */
export const ordersPerMilli = 1024

export const lostJobMessage =
  "The batch reached its idleLimit with this job open. The queue lost it, or nobody runs it."
export const unsealedMessage = "The batch reached its idleLimit, and nobody sealed it. Did its producer die?"

export interface BatchMeta {
  readonly topic?: string | undefined
  readonly idleMillis: number
  readonly retentionMillis: number
}

/** `"cancelled"`: the job was open when the batch stopped. `"missing"`: the job was never added. */
export type JobState = "open" | Skipped | "missing"

/** `"failed"` is on the last attempt, and `"retry"` on an earlier one. */
export type AttemptEnd = "succeeded" | "failed" | "retry" | "interrupted"

/** `"retry"` backs off before the next try, and `"interrupted"` does not. */
export type StepEnd = "succeeded" | "retry" | "interrupted"

export interface Details {
  /** The oldest attempts. `age` is in milliseconds. */
  readonly running: ReadonlyArray<{ readonly key: string; readonly process: string; readonly age: number }>
  /** The latest error of each open job that has one, labelled with its key. */
  readonly errors: ReadonlyArray<Failure>
  readonly step: "none" | "waiting" | "due" | "running" | "done"
}

export interface BatchOperations {
  /**
   * Yields the places in `keys` of the jobs that have settled. A batch that has finished yields `"finished"` if a key is
   * new, and one that was stopped yields its report.
   */
  add(keys: ReadonlyArray<string>): ReadonlyArray<number> | "finished" | Report
  seal(): null
  /** Starts an attempt under the lease, if the job is open. */
  start(id: string, key: string, process: string): JobState
  /** Yields the job's state before this. The attempt counts although its lease may have expired. */
  finish(id: string, key: string, end: AttemptEnd, failure?: Failure): JobState
  /** Settles an open job as failed, and yields its state before this. */
  failJob(key: string, failure: Failure): JobState
  jobStates(keys: ReadonlyArray<string>): ReadonlyArray<JobState>
  progress(): Progress
  details(): Details
  /** Puts the finishing step under the lease, if it is due. */
  startStep(topic: string): boolean | "other topic"
  /** `held` is the lease that the step was started under. A success counts even if that lease has expired. */
  finishStep(held: string, end: StepEnd): null
}

/** The batches of a topic whose finishing step may be due. */
export interface Due {
  readonly names: ReadonlyArray<string>
  /** The time until another may be due. Only a store inside the process says, since nobody polls that. */
  readonly waitMillis?: number
}

/** A hint names the instance that has changed. A hint that a step of the topic is due has this text instead. */
export const topicHint = (topic: string): string => `topic:${encodeURIComponent(topic)}`
