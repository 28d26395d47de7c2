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
  const giveUp = ({ batch, key }: Batch.Job, error: Error) =>
    Batch.open(batch, { create: false }).pipe(
      Effect.flatMap((batch) => batch.fail(key, Cause.fail(error))),
      Effect.scoped,
      Effect.ignore({ log: "Warn" })
    )

  /** Runs jobs until the scope closes. That waits for running ones, as BullMQ takes an interruption for a failure. */
  const consume = Effect.fnUntraced(function* <E, R>(
    work: (job: Batch.Job) => Effect.Effect<unknown, E, R>,
    concurrency = 10
  ) {
    const fibers = yield* FiberSet.make()
    const run = yield* FiberSet.runtimePromise(fibers)<R | Store>()
    const processor = ({ attemptsMade, data, opts }: Job<Batch.Job>) => {
      const attempt = Effect.suspend(() => work(data))
      return run(Effect.asVoid(Batch.run(data, attempt, { lastAttempt: attemptsMade + 1 >= (opts.attempts ?? 1) })))
    }
    const worker = yield* Effect.acquireRelease(
      Effect.sync(() => new Worker(name, processor, { ...options, concurrency }).on("error", log)),
      (worker) => Effect.promise(() => worker.close()).pipe(Effect.andThen(FiberSet.awaitEmpty(fibers)))
    )
    // The event follows every failed attempt. Only a job that will not be retried has `finishedOn`.
    worker.on("failed", (job, error) => void (job?.finishedOn && run(giveUp(job.data, error))))
  })

  return { submit, consume }
})
