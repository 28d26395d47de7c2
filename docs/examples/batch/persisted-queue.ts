// Batches on Effect's PersistedQueue, with any of its stores.
import { Effect, flow, Layer, Schedule, Schema } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as PersistedQueue from "effect/persistence/PersistedQueue"
import { Redis } from "effect/persistence/Redis"

const persist = <A, E>(effect: Effect.Effect<A, E>) =>
  Effect.retry(effect, { times: 10, schedule: Schedule.exponential(50) })

export const make = Effect.fnUntraced(function* (name: string, { attempts = 3, backoffMillis = 1000 } = {}) {
  const queue = yield* PersistedQueue.make({
    name,
    schema: Schema.Struct({ batch: Schema.String, key: Schema.String }),
    // The queue silently drops a job whose worker dies on the final delivery, so it gets some to spare.
    maxAttempts: attempts + 3,
    retrySchedule: Schedule.exponential(backoffMillis)
  })

  /** Adds jobs to the batch and queues them. A job that is queued twice counts once, so this can be repeated. */
  const submit = Effect.fnUntraced(function* (batch: Batch.Batch, keys: ReadonlyArray<string>) {
    const offer = (key: string) => persist(queue.offer({ batch: batch.name, key }))
    yield* Effect.forEach(yield* batch.add(keys), offer, { concurrency: 100, discard: true })
  })

  /**
   * Runs jobs until the scope closes. That interrupts the running ones, and the queue takes them back.
   * `attempt` calls a definition's `run` or `transact`, as in `(job, options) => Imports.run(job, work, options)`.
   */
  const consumeWith = <E, R>(
    attempt: (job: Batch.Job, options: Batch.RunOptions) => Effect.Effect<unknown, E, R>,
    concurrency = 10
  ) => {
    const takeOne = queue.take((job, delivery) => attempt(job, { lastAttempt: delivery.attempts >= attempts }))
    const startLoop = takeOne.pipe(Effect.ignoreCause({ log: "Warn" }), Effect.forever, Effect.forkScoped)
    return Effect.replicateEffect(startLoop, concurrency, { discard: true })
  }

  /** `consumeWith` for plain batches. */
  const consume = <E, R>(work: (job: Batch.Job) => Effect.Effect<unknown, E, R>, concurrency?: number) =>
    consumeWith((job, options) => {
      const working = Effect.suspend(() => work(job))
      return Batch.run(job, working, options)
    }, concurrency)

  return { submit, consume, consumeWith }
})

/** In Effect 4.2.1, one failed script call can stop the Redis store recovering dead workers' jobs. So this retries. */
export const layerStoreRedis = (options?: Parameters<typeof PersistedQueue.layerStoreRedis>[0]) =>
  Layer.effect(
    Redis,
    Redis.useSync((redis) => Redis.of({ ...redis, eval: (script) => flow(redis.eval(script), persist) }))
  ).pipe((retrying) => Layer.provide(PersistedQueue.layerStoreRedis(options), retrying))
