/**
 * Fan-out and fan-in over any job queue, in a `Store`.
 *
 * The queue owns delivery and retries. The batch knows which jobs exist, which are done, and that the finishing step
 * has run. No process has to live as long as the batch, and every call can be repeated.
 *
 * @module
 */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Result from "effect/Result"
import type * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type { StoreError } from "./Errors.ts"
import { makeHandle } from "./internal/batch/batchHandle.ts"
import { failJobOfPayload } from "./internal/batch/changeJobs.ts"
import { plainEncoder } from "./internal/batch/codec.ts"
import { makeDefinition } from "./internal/batch/definedBatch.ts"
import type { DefinedBatch, DefinedJob, DefinedOptions, DefinedSummary } from "./internal/batch/definedTypes.ts"
import type { Definition, DefinitionOf, DefinitionWithTopic } from "./internal/batch/definedTypes.ts"
import { openBatch } from "./internal/batch/openBatch.ts"
import type { AttemptOptions, Batch, Change, FinishOptions, JobsOptions } from "./internal/batch/plainTypes.ts"
import type { JobState, ListedJob, Options, RunOptions } from "./internal/batch/plainTypes.ts"
import { runAttempt } from "./internal/batch/runAttempt.ts"
import { makeCodec } from "./internal/batch/schemaCodec.ts"
import { consumeTopic } from "./internal/batch/topicConsumer.ts"
import { checkEffect, checkOptions } from "./internal/input.ts"
import type { Job, Progress, Skipped, Summary } from "./internal/store/batchTypes.ts"
import type { Store } from "./internal/store/storeService.ts"

export type { Batch, Change, Job, JobState, ListedJob, Progress, Skipped, Summary }
export type { AttemptOptions, FinishOptions, JobsOptions, Options, RunOptions }
export type { DefinedBatch, DefinedJob, DefinedOptions, DefinedSummary, Definition, DefinitionWithTopic }

/**
 * Describes a kind of batch, whose data, values and errors keep their types from one process to another.
 *
 * ```ts
 * const Imports = Batch.define({
 *   topic: "imports",
 *   data: Schema.Struct({ customer: Schema.String }),
 *   success: Schema.Struct({ rows: Schema.Int })
 * })
 * ```
 *
 * Each field is optional, and only a definition with a `topic` has `onFinish`. A batch records its topic and whether it
 * has `data` and `success`. A definition that differs in those is `Mismatch`. The schemas themselves are not compared.
 */
export const define = <
  Topic extends string | undefined = undefined,
  Data extends Schema.Constraint | Schema.Struct.Fields = Schema.Void,
  Success extends Schema.Constraint = Schema.Void,
  Error extends Schema.Constraint = Schema.Never
>(options?: {
  /** Gives each batch a finishing step, which the definition's `onFinish` runs. */
  readonly topic?: Topic
  /** What each batch is about, as a schema or as the fields of a struct. Every job and the finishing step get it. */
  readonly data?: Data | undefined
  /** The value of a job that succeeds. Without this schema no value is stored. */
  readonly success?: Success | undefined
  /** The errors that are stored with their types. Any other is stored as text. */
  readonly error?: Error | undefined
}): DefinitionOf<Topic, Data extends Schema.Struct.Fields ? Schema.Struct<Data> : Data, Success, Error> =>
  // The schemas check at run time what `DefinitionOf` says of the data, the values and the errors.
  makeDefinition(makeCodec(checkOptions(options) ?? {})) as never

/**
 * Creates a plain batch, or joins a batch of either kind. Closing the scope does not end it. A name, a topic and a plain
 * batch's key have 1 to 256 characters.
 */
export const open = (name: string, options?: Options): Effect.Effect<Batch, StoreError, Store | Scope.Scope> =>
  Effect.map(openBatch(name, options), (opened) => makeHandle(opened))

const attempt = <A, E, R>(
  operation: "Batch.run" | "Batch.transact",
  job: Job,
  work: Effect.Effect<A, E, R>,
  options: AttemptOptions<E>
): Effect.Effect<Result.Result<A, Skipped>, E | StoreError, R | Store> =>
  Effect.suspend(() => {
    checkEffect(`The work of ${operation}`, work)
    return runAttempt({ operation, job, options, encoder: plainEncoder, prepare: () => Effect.succeed(work) })
  })

/**
 * Makes one attempt at a job of a plain batch, and yields `Result.succeed(value)` if the work ran and counted.
 *
 * If the job is settled elsewhere or the batch stops, the work is skipped or interrupted, and `run` yields `Result.fail`.
 * An unknown batch or key is `Missing`, and a defined batch is `Mismatch`.
 *
 * The work's error always passes through, for the queue to retry. An error settles the job only on the last attempt, once
 * no other attempt is alive. An interruption or a kill settles nothing, since the queue delivers the job again.
 *
 * On the SQL store, `run` cannot be called inside a transaction.
 */
export const run = <A, E, R>(
  job: Job,
  work: Effect.Effect<A, E, R>,
  options: AttemptOptions<NoInfer<E>>
): Effect.Effect<Result.Result<A, Skipped>, E | StoreError, R | Store> => attempt("Batch.run", job, work, options)

/**
 * `run` inside one transaction of the store's `SqlClient`, whose last statement settles the job. If the job was settled
 * meanwhile, or the batch has stopped, everything rolls back. So the work's SQL commits exactly once.
 *
 * After a deadlock or a serialization failure it runs the work again, so the work must do nothing that a rollback does
 * not undo. It needs `Distributed.layerSql`, and cannot run inside another transaction.
 */
export const transact = <A, E, R>(
  job: Job,
  work: Effect.Effect<A, E, R>,
  options: AttemptOptions<NoInfer<E>>
): Effect.Effect<Result.Result<A, Skipped>, E | StoreError, R | Store> => attempt("Batch.transact", job, work, options)

/**
 * Settles an open job as failed, for a dead-letter hook that has only the job's payload. It yields `true` if this call
 * did. It works on a batch of either kind, and stores the error as text.
 */
export const fail = (job: Job, cause: Cause.Cause<unknown>): Effect.Effect<boolean, StoreError, Store> =>
  failJobOfPayload(job, cause)

/**
 * Runs the finishing step of each plain batch of the topic, until the scope closes.
 *
 * The handler is called for each batch that has finished, failed or been cancelled, including batches that ended while no
 * process was running. If a topic has several handlers, each batch goes to one of them. The step first waits for the
 * batch's attempts that are still alive, for at most `idleLimit`.
 *
 * A step runs at least once, and again only after a failure, a crash or an expired lease. A step that fails is logged and
 * retried with backoff, and does not hold up other batches. On the SQL store, `onFinish` cannot be called inside a
 * transaction.
 */
export const onFinish = <R>(
  topic: string,
  handler: (summary: Summary) => Effect.Effect<unknown, unknown, R>,
  options?: FinishOptions
): Effect.Effect<void, StoreError, R | Store | Scope.Scope> =>
  consumeTopic({ topic, definition: undefined, handler, options, prepare: ({ summary }) => Effect.succeed(summary) })
