/**
 * Fan-out and fan-in over any job queue, in a `Store`.
 *
 * The queue owns delivery and retries. The batch knows which jobs exist, which are done, and that the finishing step
 * has run. No process has to live as long as the batch, and every call can be repeated.
 *
 * @module
 */
import type * as Cause from "effect/Cause"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Result from "effect/Result"
import type * as Scope from "effect/Scope"
import type { AlreadyShutdown, Cancelled, StoreError, WaitError } from "./Errors.ts"
import { addJobs, failJob, openBatch, seal } from "./internal/batch/batchHandle.ts"
import { runAttempt } from "./internal/batch/runAttempt.ts"
import { consumeTopic } from "./internal/batch/topicConsumer.ts"
import { transactionsFor } from "./internal/batch/transactions.ts"
import { checkChoice, checkEffect, checkOptions, show } from "./internal/input.ts"
import * as Members from "./internal/members/members.ts"
import { waitable } from "./internal/members/waiting.ts"
import type { Job, Progress, Skipped, Summary } from "./internal/store/batchTypes.ts"
import { checkMillis } from "./internal/store/client.ts"
import type { Opened } from "./internal/store/join.ts"
import { checkName } from "./internal/store/names.ts"
import { clientFor, type Store, storeClient } from "./internal/store/storeService.ts"
import type { Observable, Waitable } from "./Primitive.ts"

export type { Job, Progress, Skipped, Summary }

/**
 * A batch finishes when it is sealed and no job is open. `cancel`, a `"failFast"` failure and `idleLimit` stop it, which
 * settles every open job and interrupts the running attempts in every process. Either outcome is final.
 *
 * In a snapshot and in an error, a job's label is its key.
 */
export interface Batch extends Observable<StoreError>, Waitable<void, StoreError> {
  readonly name: string
  /**
   * Adds jobs to the batch, and yields the keys to queue, in their order and each once. Keys of jobs that are already
   * settled are left out, so it is safe to call again.
   *
   * It works until the batch has finished, also after `seal`, so jobs can add jobs. After that a new key is
   * `AlreadyShutdown`. On a batch that was stopped, it fails as `wait` would.
   */
  readonly add: (
    keys: ReadonlyArray<string>
  ) => Effect.Effect<Array<string>, AlreadyShutdown | WaitError | Cancelled | StoreError>
  /** Says that the producer has no more. */
  readonly seal: Effect.Effect<void, StoreError>
  /** Settles an open job as failed, for a queue's dead-letter hook. `true` if this call did. */
  readonly fail: (key: string, cause: Cause.Cause<unknown>) => Effect.Effect<boolean, StoreError>
  /** The jobs now. */
  readonly progress: Effect.Effect<Progress, StoreError>
}

/** Options of `open`. One that a joiner leaves out is taken from the store. */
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
  /** With `false` it only joins, and fails with `Missing` if the name is free. */
  readonly create?: boolean | undefined
}

/** Options of `run` and `transact`. */
export interface RunOptions {
  /** Whether the queue gives up if this attempt fails. It has no default, since either would lose work or hang. */
  readonly lastAttempt: boolean
}

/** Options of `onFinish`. */
export interface FinishOptions {
  /** Commits the handler's SQL with the record that it ran, and so exactly once. It needs `Distributed.layerSql`. */
  readonly transact?: boolean | undefined
}

const toBatch = (opened: Opened<void>): Batch => {
  const { handle, session } = opened
  return Members.withIdentity({
    ...Members.observable(handle),
    ...waitable(handle, (fiber) => handle.backend.enter(fiber)),
    name: session.target.name,
    add: (keys) => addJobs(opened, keys),
    seal: seal(opened),
    fail: (key, cause) => failJob(opened, key, cause),
    progress: session.ask(["progress"])
  })
}

/** Creates the batch or joins it. Closing the scope does not end it. A name, a key and a topic have 1 to 256 characters. */
export const open = (name: string, options?: Options): Effect.Effect<Batch, StoreError, Store | Scope.Scope> =>
  Effect.gen(function* () {
    const client = yield* clientFor("Batch.open", name)
    const { create, idleLimit, onFailure, topic } = checkOptions(options) ?? {}
    if (topic !== undefined) yield* checkName("Batch.open: the topic", topic)
    checkChoice("onFailure", onFailure, "collect", "failFast")
    const idleMillis = idleLimit === undefined ? undefined : checkMillis("Batch.open: idleLimit", idleLimit)
    return toBatch(yield* openBatch(client, name, { topic, onFailure, idleMillis, create }))
  })

/** `job` and `options` are typed as they can come from JavaScript, or from a queue's payload. */
const attempt = Effect.fnUntraced(function* <A, E, R>(
  operation: "Batch.run" | "Batch.transact",
  job: Partial<Job> | undefined,
  work: Effect.Effect<A, E, R>,
  options: Partial<RunOptions> | undefined
): Effect.fn.Return<Result.Result<A, Skipped>, E | StoreError, R | Store> {
  checkEffect(`The work of ${operation}`, work)
  const isLastAttempt = options?.lastAttempt
  if (typeof isLastAttempt !== "boolean") {
    throw new TypeError(`${operation}: lastAttempt must be true or false, got ${show(isLastAttempt)}`)
  }
  const batch = yield* checkName(`${operation}: the job's batch`, job?.batch)
  const key = yield* checkName(`${operation}: the job's key`, job?.key)
  const client = yield* storeClient
  const transactions = yield* transactionsFor(operation, client, operation === "Batch.transact")
  return yield* runAttempt(client, { job: { batch, key }, work, isLastAttempt, transactions })
})

/**
 * One attempt at a job. It yields `Result.succeed(value)` if the work ran and counted. It yields `Result.fail`, and does
 * not run or is interrupted, if the job is settled elsewhere or the batch stops. An unknown batch or key is `Missing`.
 *
 * The work's error always passes through, for the queue to retry. It settles the job only on the last attempt, once no
 * other attempt is alive. An interruption or a kill settles nothing, since the queue delivers the job again.
 */
export const run = <A, E, R>(
  job: Job,
  work: Effect.Effect<A, E, R>,
  options: RunOptions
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
  options: RunOptions
): Effect.Effect<Result.Result<A, Skipped>, E | StoreError, R | Store> => attempt("Batch.transact", job, work, options)

/**
 * Until the scope closes, calls the handler for each batch of the topic that has finished, failed or been cancelled,
 * also while no process was running. Handlers on one topic compete.
 *
 * A step runs at least once, and again only after a failure, a crash or an expired lease. One that fails is logged and
 * retried with backoff, and does not hold up other batches.
 */
export const onFinish = <R>(
  topic: string,
  handler: (summary: Summary) => Effect.Effect<unknown, unknown, R>,
  options?: FinishOptions
): Effect.Effect<void, StoreError, R | Store | Scope.Scope> =>
  Effect.gen(function* () {
    yield* checkName("Batch.onFinish: the topic", topic)
    if (typeof handler !== "function") {
      throw new TypeError(`Batch.onFinish: the handler must be a function, got ${show(handler)}`)
    }
    const client = yield* storeClient
    const isTransactional = checkChoice("transact", checkOptions(options)?.transact, false, true)
    const transactions = yield* transactionsFor("Batch.onFinish", client, isTransactional)
    const runStep = (summary: Summary): Effect.Effect<unknown, unknown, R> =>
      Effect.scoped(checkEffect("What the handler of Batch.onFinish returns", handler(summary)))
    yield* consumeTopic(client, { topic, run: runStep, transactions })
  })
