/** The public types that every batch has. `Batch.ts` exports them. */
import type * as Cause from "effect/Cause"
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { AlreadyShutdown, Cancelled, StoreError, WaitError } from "../../Errors.ts"
import type { Observable, State, Waitable } from "../../Primitive.ts"
import type { Progress } from "../store/batchTypes.ts"

/**
 * A batch finishes when it is sealed and no job is open. `cancel`, a `"failFast"` failure and `idleLimit` stop it,
 * which settles every open job and interrupts the running attempts in every process. Either outcome is final.
 *
 * In a snapshot and in an error, a job's label is its key. This interface is not for implementing, since a minor
 * release may add members.
 */
export interface Batch extends Observable<StoreError>, Waitable<void, StoreError> {
  readonly name: string
  /**
   * Adds jobs to the batch, and yields the keys to queue, in their order and each once. Keys of jobs that are already
   * settled are left out, so it is safe to call again.
   *
   * It still works after `seal`, so jobs can add jobs. Once the batch has finished, a new key fails with
   * `AlreadyShutdown`. On a batch that was stopped, `add` fails as `wait` would.
   */
  readonly add: (
    keys: ReadonlyArray<string>
  ) => Effect.Effect<Array<string>, AlreadyShutdown | WaitError | Cancelled | StoreError>
  /** Says that the producer has no more jobs to add. */
  readonly seal: Effect.Effect<void, StoreError>
  /** Settles an open job as failed, for a queue's dead-letter hook. `true` if this call settled it. */
  readonly fail: (key: string, cause: Cause.Cause<unknown>) => Effect.Effect<boolean, StoreError>
  /** Counts the jobs in each state. */
  readonly progress: Effect.Effect<Progress, StoreError>
  /**
   * The progress as it changes, for a progress bar. The stream has the present progress, then the latest at most ten
   * times a second. It ends normally after the outcome, whichever that is.
   */
  readonly changes: Stream.Stream<Change, StoreError>
  /**
   * Lists the jobs, or those in some states, in no particular order.
   *
   * Each job that existed when the stream began comes once, in the state that it had when its page was read. With a
   * `state` it may still read every job. If the batch is removed or expires meanwhile, it fails with `Missing`.
   */
  readonly jobs: {
    <S extends JobState>(options: { readonly state: S | ReadonlyArray<S> }): Stream.Stream<ListedJob<S>, StoreError>
    (options?: JobsOptions): Stream.Stream<ListedJob, StoreError>
  }
}

/** An element of `changes`. */
export interface Change extends Progress {
  readonly state: State
}

/** A job is `"cancelled"` if it was open at a `cancel` or at another job's `"failFast"` failure. */
export type JobState = "open" | "succeeded" | "failed" | "cancelled"

/** An element of `jobs`. */
export interface ListedJob<out S extends JobState = JobState> {
  readonly key: string
  readonly state: S
}

/** Options of `jobs`. */
export interface JobsOptions {
  /** Only the jobs in this state, or in one of these. */
  readonly state?: JobState | ReadonlyArray<JobState> | undefined
}

/**
 * Options of `open`. If the batch already exists, an option that is left out keeps the value that the batch was created
 * with.
 */
export interface Options {
  /** Gives the batch a finishing step, which an `onFinish` on this topic runs. */
  readonly topic?: string | undefined
  /** `"collect"` by default. With `"failFast"`, the first job that fails for good stops the batch. */
  readonly onFailure?: "collect" | "failFast" | undefined
  /**
   * The batch fails this long after the last `add`, `seal` or end of an attempt, if no attempt is running. Set it above
   * the longest time that a job can wait in the queue. 24 hours by default.
   */
  readonly idleLimit?: Duration.Input | undefined
  /**
   * How long the batch is kept once it has ended and its finishing step has succeeded. The default is the store's
   * `retention`. If the batch already exists, this option is ignored.
   */
  readonly retention?: Duration.Input | undefined
  /** With `false` it only joins, and fails with `Missing` if the name is free. */
  readonly create?: boolean | undefined
}

/** Options of `run` and `transact`. `E` is the work's error. */
export interface AttemptOptions<in E = unknown> {
  /**
   * Whether the queue gives up if this attempt fails. It has no default: a wrong `true` fails a job that the queue would
   * retry, and a wrong `false` leaves the job open until `idleLimit`.
   *
   * A function is asked when the work has failed or died, and not when it is interrupted. If the function throws, that
   * is a defect and the job stays open.
   */
  readonly lastAttempt: boolean | ((cause: Cause.Cause<E>) => boolean)
}

/** `AttemptOptions` for a caller that knows beforehand whether this attempt is the last. */
export interface RunOptions {
  /** Whether the queue gives up if this attempt fails. */
  readonly lastAttempt: boolean
}

/** Options of `onFinish`. */
export interface FinishOptions {
  /** Commits the handler's SQL with the record that it ran, and so exactly once. It needs `Distributed.layerSql`. */
  readonly transact?: boolean | undefined
}
