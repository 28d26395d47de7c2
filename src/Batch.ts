/**
 * Fan-out and fan-in over any job queue, in a `Store`.
 *
 * The queue owns delivery and retries. The batch knows which jobs exist, which are done, and that the finishing step
 * has run. No process has to live as long as the batch, and every call can be repeated.
 *
 * @module
 */
import * as Cause from "effect/Cause"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Result from "effect/Result"
import type * as Scope from "effect/Scope"
import type { Failure } from "./Checkpoint.ts"
import { AlreadyShutdown, type Cancelled, type StoreError, type WaitError } from "./Errors.ts"
import { addLimit } from "./internal/store/batchProtocol.ts"
import { batchTitle, missingJob, runAttempt } from "./internal/batch/runAttempt.ts"
import { checkMillis } from "./internal/store/client.ts"
import { consume } from "./internal/batch/topicConsumer.ts"
import { join, sessionOf } from "./internal/store/join.ts"
import { clientFor, type Store, storeClient, transactionsFor } from "./internal/store/storeService.ts"
import { checkName, isName } from "./internal/store/names.ts"
import { storeError } from "./internal/store/storeErrors.ts"
import { checkChoice, checkEffect, checkOptions, configure, show } from "./internal/input.ts"
import * as Members from "./internal/members/members.ts"
import { waitable } from "./internal/members/waiting.ts"
import { batchRules } from "./internal/rules/batchRules.ts"
import { stateOf } from "./internal/rules/rules.ts"
import type { Handle } from "./internal/core/handle.ts"
import { failWith } from "./internal/core/outcome.ts"
import type { Observable, State, Waitable } from "./Primitive.ts"

/**
 * A batch finishes when it is sealed and no job is open. `cancel`, a `"failFast"` failure and `idleLimit` stop it, which
 * settles every open job and interrupts the running attempts in every process. Either outcome is final.
 *
 * In a snapshot and in an error, a job's label is its key.
 */
export interface Batch extends Observable<StoreError>, Waitable<void, StoreError> {
  readonly name: string
  /**
   * Adds the keys that it has not seen, and yields those that are still open, new or not, in their order and each once:
   * the ones to enqueue. It works until the batch has finished, also after `seal`, so jobs can add jobs. After that a new
   * key is `AlreadyShutdown`. On a batch that was stopped, it fails as `wait` would.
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

/** Jobs that were open at a `cancel` or a `"failFast"` failure count only in `total`. */
export interface Progress {
  readonly total: number
  readonly succeeded: number
  readonly failed: number
  /** The open jobs with an attempt under way, and those without. */
  readonly running: number
  readonly queued: number
  readonly sealed: boolean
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

/** What a job's payload must have. */
export interface Job {
  /** The batch's name. */
  readonly batch: string
  readonly key: string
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

/** Why an attempt did not run or did not count: its job has that outcome already, or the batch has stopped. */
export type Skipped = "succeeded" | "failed" | "cancelled"

/** What a finishing step is told. */
export interface Summary {
  readonly name: string
  readonly state: Exclude<State, "waiting">
  readonly total: number
  readonly succeeded: number
  readonly failed: number
  /** The first 100, each labelled with its job's key. */
  readonly failures: ReadonlyArray<Failure>
}

const addAll = (handle: Handle<void, StoreError>): Batch["add"] =>
  Effect.fnUntraced(function* (keys: ReadonlyArray<string>) {
    const { backend, config } = handle
    if (!Array.isArray(keys))
      return yield* storeError("InvalidInput", config.title, `add takes an array of keys, got ${show(keys)}`)
    const distinct = Array.from(new Set<string>(keys))
    for (const key of distinct) if (!isName(key)) yield* checkName("Batch.add: a key", key)
    const open: Array<string> = []
    for (let from = 0; from === 0 || from < distinct.length; from += addLimit) {
      const some = distinct.slice(from, from + addLimit)
      const added = yield* sessionOf(handle).ask(["add", some])
      if (added === "finished") return yield* new AlreadyShutdown({ primitive: config.title })
      if ("tally" in added) return yield* failWith(backend, added)
      const closed = new Set(added)
      open.push(...some.filter((_, place) => !closed.has(place)))
    }
    return open
  })

const fromHandle = (name: string, handle: Handle<void, StoreError>): Batch => {
  const session = sessionOf(handle)
  const fail = Effect.fnUntraced(function* (key: string, cause: Cause.Cause<unknown>) {
    if (!Cause.isCause(cause)) throw new TypeError("Batch.fail takes a Cause. Wrap an error with Cause.fail.")
    const before = yield* session.ask(["failJob", yield* checkName("Batch.fail: the key", key), { label: key, cause }])
    return before === "missing" ? yield* missingJob(name, key) : before === "open"
  })
  return Members.withIdentity({
    ...Members.observable(handle),
    ...waitable(handle, (fiber) => handle.backend.enter(fiber)),
    name,
    add: addAll(handle),
    seal: Effect.asVoid(session.ask(["seal"])),
    fail,
    progress: session.ask(["progress"])
  })
}

/** Creates the batch or joins it. Closing the scope does not end it. A name, a key and a topic have 1 to 256 characters. */
export const open = (name: string, options?: Options): Effect.Effect<Batch, StoreError, Store | Scope.Scope> =>
  Effect.gen(function* () {
    const client = yield* clientFor("Batch.open", name)
    const { idleLimit, onFailure, topic } = checkOptions(options) ?? {}
    if (topic !== undefined) yield* checkName("Batch.open: the topic", topic)
    const config = configure(batchRules, {
      name,
      onFailure: checkChoice("onFailure", onFailure, "collect", "failFast")
    })
    const idle = idleLimit === undefined ? {} : { idleMillis: checkMillis("Batch.open: idleLimit", idleLimit) }
    return fromHandle(
      name,
      yield* join<void>(client, config, 0, { onFailure, create: options?.create }, { topic, ...idle })
    )
  })

const attempt = Effect.fnUntraced(function* <A, E, R>(
  operation: "Batch.run" | "Batch.transact",
  job: Job,
  work: Effect.Effect<A, E, R>,
  options: RunOptions
): Effect.fn.Return<Result.Result<A, Skipped>, E | StoreError, R | Store> {
  checkEffect(`The work of ${operation}`, work)
  const lastAttempt = (options as Partial<RunOptions> | undefined)?.lastAttempt
  if (typeof lastAttempt !== "boolean")
    throw new TypeError(`${operation}: lastAttempt must be true or false, got ${show(lastAttempt)}`)
  const { batch, key } = (job as Job | undefined) ?? ({} as Job)
  yield* checkName(`${operation}: the job's batch`, batch)
  yield* checkName(`${operation}: the job's key`, key)
  const client = yield* storeClient
  const transactions = yield* transactionsFor(operation, client.server.transactions, operation === "Batch.transact")
  return yield* runAttempt(client, { batch, key }, work, lastAttempt, transactions)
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
    if (typeof handler !== "function")
      throw new TypeError(`Batch.onFinish: the handler must be a function, got ${show(handler)}`)
    const config = configure(batchRules, undefined)
    const client = yield* storeClient
    const commits = checkChoice("transact", checkOptions(options)?.transact, false, true)
    const transactions = yield* transactionsFor("Batch.onFinish", client.server.transactions, commits)
    yield* consume(client, topic, (name, { failed, succeeded, total }, { failures, tally }, instance) => {
      const summary = { name, state: stateOf(tally, config) as Summary["state"], total, succeeded, failed, failures }
      const step = Effect.scoped(
        Effect.suspend(() => checkEffect("What the handler of Batch.onFinish returns", handler(summary)))
      )
      return transactions?.commitOnce({ title: batchTitle(name), instance }, step, () => {}) ?? step
    })
  })
