/** The public types of `Batch.define`. `Batch.ts` exports them. */
import type * as Cause from "effect/Cause"
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Result from "effect/Result"
import type * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { Cancelled, StoreError, WaitError, WaitTimeout } from "../../Errors.ts"
import type { Job, Skipped, Summary } from "../store/batchTypes.ts"
import type { Store } from "../store/storeService.ts"
import type { AttemptOptions, Batch, FinishOptions, JobsOptions, JobState, Options } from "./plainTypes.ts"

/** A job of a defined batch, in one of the states `S`. A succeeded job has its value, and a failed one its error. */
export type DefinedJob<A, E, S extends JobState = JobState> = {
  readonly open: { readonly key: string; readonly state: "open" }
  readonly succeeded: { readonly key: string; readonly state: "succeeded"; readonly value: A }
  readonly failed: { readonly key: string; readonly state: "failed"; readonly cause: Cause.Cause<E> }
  readonly cancelled: { readonly key: string; readonly state: "cancelled" }
}[S]

/**
 * The handle of a batch that a definition has opened. A job's error that matches the definition's `error` schema comes
 * back as an `E`, and any other as a defect with its text.
 */
export interface DefinedBatch<out Data, out A, out E> extends Batch {
  /** What the batch was created with. It never changes. */
  readonly data: Data
  /** Waits until the batch has ended. A `WaitError` lists the first 100 failed jobs with their typed errors. */
  readonly wait: Effect.Effect<void, WaitError<E> | Cancelled | StoreError>
  /** `wait`, with a time limit. */
  readonly waitFor: (
    duration: Duration.Input
  ) => Effect.Effect<void, WaitError<E> | Cancelled | WaitTimeout | StoreError>
  /** Lists the jobs as `Batch` does, with their values and errors. A value that does not decode is `Mismatch`. */
  readonly jobs: {
    <S extends JobState>(options: {
      readonly state: S | ReadonlyArray<S>
    }): Stream.Stream<DefinedJob<A, E, S>, StoreError>
    (options?: JobsOptions): Stream.Stream<DefinedJob<A, E>, StoreError>
  }
  /**
   * Creates or joins the one retry of a batch that has failed or was cancelled.
   *
   * The retry is a new batch, named like the first with `#2`, then `#3`. It has the same options, data and keys, and is
   * sealed if this batch was. Jobs that succeeded keep their values. The others are open, for the caller to queue.
   *
   * `openRetry` first waits for this batch's attempts that are still alive. After an interruption or a crash, call it
   * again. Inside a transaction, or on a batch that is open or has succeeded, it is `InvalidInput`.
   */
  readonly openRetry: Effect.Effect<DefinedBatch<Data, A, E>, StoreError, Scope.Scope>
}

/** What the finishing step of a defined batch is told. */
export interface DefinedSummary<out Data, out A, out E> extends Summary<E> {
  readonly data: Data
  /** Its `jobs` has every value and every error. */
  readonly batch: DefinedBatch<Data, A, E>
}

/** Options of a definition's `open`: those of `Batch.open` without `topic`, and `data`, unless `create` is `false`. */
export type DefinedOptions<Data> = Omit<Options, "topic"> &
  (undefined extends Data
    ? { readonly data?: Data | undefined }
    : { readonly data: Data } | { readonly create: false; readonly data?: Data | undefined })

/** What a job's work must yield. With no `success` schema that is anything. */
type Storable<A> = [A] extends [void] ? unknown : A

/** A definition's `run` or `transact`. The work gets the batch's data, and the job as it was passed in. */
type RunJob<Data, A, Services> = <J extends Job, Value extends Storable<A>, E, R>(
  job: J,
  work: (data: Data, job: J) => Effect.Effect<Value, E, R>,
  options: AttemptOptions<NoInfer<E>>
) => Effect.Effect<Result.Result<Value, Skipped>, E | StoreError, R | Services | Store>

/** A kind of batch, with the types of its data, values and errors. `Services` is what its schemas need. */
export interface Definition<Data, A, E, Services = never> {
  /** Creates the batch or joins it, as `Batch.open` does. Joining with other `data` is `Mismatch`. */
  readonly open: (
    name: string,
    ...options: undefined extends Data ? [options?: DefinedOptions<Data>] : [options: DefinedOptions<Data>]
  ) => Effect.Effect<DefinedBatch<Data, A, E>, StoreError, Services | Store | Scope.Scope>
  /**
   * Makes one attempt at a job, as `Batch.run` does, and stores the value or the error that settles the job.
   *
   * A value that does not encode, or has more than 16 kB of JSON, fails the attempt with `InvalidInput`.
   */
  readonly run: RunJob<Data, A, Services>
  /** `run` inside one transaction, as `Batch.transact` does. The value commits together with the work's SQL. */
  readonly transact: RunJob<Data, A, Services>
}

/** A definition that has a topic, so that its batches have a finishing step. */
export interface DefinitionWithTopic<Data, A, E, Services = never> extends Definition<Data, A, E, Services> {
  /** Runs the finishing step of each of this definition's batches until the scope closes, as `Batch.onFinish` does. */
  readonly onFinish: <R>(
    handler: (summary: DefinedSummary<Data, A, E>) => Effect.Effect<unknown, unknown, R>,
    options?: FinishOptions
  ) => Effect.Effect<void, StoreError, R | Services | Store | Scope.Scope>
}

type TypeOf<S> = S extends Schema.Constraint ? S["Type"] : never
type ServicesOf<S> = S extends Schema.Constraint ? S["DecodingServices"] | S["EncodingServices"] : never

/** What `define` returns for a topic and three schemas. */
export type DefinitionOf<Topic, Data, Success, Error> = [Topic] extends [string]
  ? DefinitionWithTopic<TypeOf<Data>, TypeOf<Success>, TypeOf<Error>, ServicesOf<Data | Success | Error>>
  : Definition<TypeOf<Data>, TypeOf<Success>, TypeOf<Error>, ServicesOf<Data | Success | Error>>
