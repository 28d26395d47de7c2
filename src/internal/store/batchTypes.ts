/** The public types of `Batch` that the protocol and the client use too. `Batch.ts` exports them. */
import type { Failure } from "../../Checkpoint.ts"
import type { State } from "../../Primitive.ts"

/** Jobs that were open at a `cancel` or a `"failFast"` failure count only in `total`. */
export interface Progress {
  readonly total: number
  readonly succeeded: number
  readonly failed: number
  /** The open jobs with an attempt under way. */
  readonly running: number
  /** The open jobs with no attempt under way. */
  readonly queued: number
  readonly sealed: boolean
}

/** What a job's payload must have. */
export interface Job {
  /** The batch's name. */
  readonly batch: string
  readonly key: string
}

/** Why an attempt did not run or did not count: its job has that outcome already, or the batch has stopped. */
export type Skipped = "succeeded" | "failed" | "cancelled"

/** What a finishing step is told. `E` is the jobs' error, which only a definition knows. */
export interface Summary<out E = unknown> {
  readonly name: string
  readonly state: Exclude<State, "waiting">
  readonly total: number
  readonly succeeded: number
  readonly failed: number
  /** The first 100, each labelled with its job's key. */
  readonly failures: ReadonlyArray<Failure<E>>
  /** What `cancel` was given, if anything. */
  readonly reason?: string
}
