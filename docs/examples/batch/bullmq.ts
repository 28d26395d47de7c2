// Batches on BullMQ. `options` has its `connection`, and any other settings of its queue and its worker.
import { type Job, Queue, type QueueOptions, Worker, type WorkerOptions } from "bullmq"
import { Array, Cause, Effect, FiberSet, Schedule } from "effect"
import * as Batch from "effect-barriers/Batch"
import type { Store } from "effect-barriers/Distributed"

export const make = Effect.fnUntraced(function* (
  name: string,
  options: QueueOptions & WorkerOptions,
  { attempts = 3, backoffMillis = 1000 } = {}
) {
  const log = (error: Error) => void Effect.runFork(Effect.logWarning(error))
  const queue = yield* Effect.acquireRelease(
    Effect.sync(() => new Queue<Batch.Job>(name, options).on("error", log)),
    (queue) => Effect.promise(() => queue.close())
  )
  const opts = { attempts, backoff: { type: "exponential", delay: backoffMillis }, removeOnComplete: true }

  /** Adds jobs to the batch and queues them. A job that is queued twice counts once, so this can be repeated. */
  const submit = Effect.fnUntraced(function* (batch: Batch.Batch, keys: ReadonlyArray<string>) {
    for (const some of Array.chunksOf(yield* batch.add(keys), 1000)) {
      const jobs = some.map((key) => ({ name, data: { batch: batch.name, key }, opts }))
      const adding = Effect.tryPromise(() => queue.addBulk(jobs))
      yield* Effect.retry(adding, { times: 10, schedule: Schedule.exponential(50) })
    }
  })

  /** BullMQ also gives up before the last attempt: on an `UnrecoverableError`, and on a job that stalls too often. */
  const giveUp = (job: Batch.Job, error: Error) => Effect.ignore(Batch.fail(job, Cause.fail(error)), { log: "Warn" })

  /**
   * Runs jobs until the scope closes. That waits for running ones, as BullMQ takes an interruption for a failure.
   * `attempt` calls a definition's `run` or `transact`, as in `(job, options) => Imports.run(job, work, options)`.
   */
  const consumeWith = Effect.fnUntraced(function* <E, R>(
    attempt: (job: Batch.Job, options: Batch.RunOptions) => Effect.Effect<unknown, E, R>,
    concurrency = 10
  ) {
    const fibers = yield* FiberSet.make()
    const run = yield* FiberSet.runtimePromise(fibers)<R | Store>()
    const processor = ({ attemptsMade, data, opts }: Job<Batch.Job>) => {
      const lastAttempt = attemptsMade + 1 >= (opts.attempts ?? 1)
      return run(Effect.asVoid(attempt(data, { lastAttempt })))
    }
    const worker = yield* Effect.acquireRelease(
      Effect.sync(() => new Worker(name, processor, { ...options, concurrency }).on("error", log)),
      (worker) => Effect.promise(() => worker.close()).pipe(Effect.andThen(FiberSet.awaitEmpty(fibers)))
    )
    // The event follows every failed attempt. Only a job that will not be retried has `finishedOn`.
    worker.on("failed", (job, error) => void (job?.finishedOn && run(giveUp(job.data, error))))
  })

  /** `consumeWith` for plain batches. */
  const consume = <E, R>(work: (job: Batch.Job) => Effect.Effect<unknown, E, R>, concurrency?: number) =>
    consumeWith((job, options) => {
      const working = Effect.suspend(() => work(job))
      return Batch.run(job, working, options)
    }, concurrency)

  return { submit, consume, consumeWith }
})
