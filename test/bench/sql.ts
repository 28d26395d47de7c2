import { Effect, ManagedRuntime } from "effect"
import * as Batch from "effect-barriers/Batch"
import { SqlClient } from "effect/sql/SqlClient"
import { fork } from "node:child_process"
import { once } from "node:events"
import { startPostgres } from "../support/postgres.ts"
import { uniqueName } from "../support/redis.ts"
import { sqlStoreAt } from "../support/sql.ts"
import { compare, line, quantile } from "./harness.ts"

const [workers, last] = [16, { lastAttempt: true }]
/** BENCH_SHARE scales the work down, for a quick look. */
const scaled = (count) => Math.ceil(count * Number(process.env.BENCH_SHARE ?? 1))
const keysUpTo = (length) => Array.from({ length }, (_, index) => `${index}`)

const connect = (url, prefix?) => {
  const runtime = ManagedRuntime.make(sqlStoreAt(url, { prefix }, { maxConnections: workers + 4 }))
  return { runtime, run: (effect) => runtime.runPromise(Effect.scoped(effect) as any) as Promise<any> }
}

/** The server has its default settings, so every commit is synced. */
const withPostgres = (benchmark) => async () => {
  const server = await startPostgres({})
  const { run, runtime } = connect(server.url)
  await benchmark({ run, url: server.url, sql: await run(Effect.service(SqlClient)) })
  await runtime.dispose()
  await server.stop()
}

const inPool = (keys, job) => Effect.forEach(keys, job, { concurrency: workers, discard: true })

const produce = (keys, name = uniqueName(), options = {}) =>
  Effect.tap(Batch.open(name, options), (batch) => Effect.andThen(batch.add(keys), batch.seal))

const transactAll = (batch, keys, work) =>
  Effect.andThen(
    inPool(keys, (key) => Batch.transact({ batch: batch.name, key }, work(key), last)),
    batch.wait
  )

const transact = withPostgres(async ({ run, sql }) => {
  const keys = keysUpTo(scaled(800))
  await run(Effect.all([sql`CREATE TABLE work (key text)`, sql`CREATE TABLE counter AS SELECT 0 AS done`]))
  const work = (key) => Effect.andThen(sql`INSERT INTO work VALUES (${key})`, Effect.sleep(5))
  const counted = (key) => Effect.andThen(sql`UPDATE counter SET done = done + 1`, work(key))
  await compare(
    `${keys.length} transactions of 5 ms on ${workers} workers`,
    {
      "effect-barriers transact": async () => {
        const batch = await run(produce(keys))
        return () => run(transactAll(batch, keys, work))
      },
      "without the library": () => () => run(inPool(keys, (key) => sql.withTransaction(work(key)))),
      "a counter row updated first": () => () => run(inPool(keys, (key) => sql.withTransaction(counted(key))))
    },
    { count: 7 }
  )
})

const [warmUps, wakeUps] = [scaled(500), scaled(1000)]
// Both processes read the system's monotonic clock.
const now = () => Number(process.hrtime.bigint()) / 1e6

if (process.argv[2] === "--waiter") {
  const { run, runtime } = connect(process.argv[3])
  const parked = Effect.delay(
    Effect.sync(() => process.send!("parked")),
    5
  )
  for (let i = 0; i < wakeUps; i++) {
    await run(
      Effect.gen(function* () {
        const batch = yield* produce(["last"], `wake ${i}`)
        yield* Effect.andThen(Effect.forkChild(parked), batch.wait)
        process.send!(now())
      })
    )
    await once(process, "message")
  }
  await runtime.dispose()
  process.disconnect!()
}

const sqlWakeUp = withPostgres(async ({ run, sql, url }) => {
  const waiter = fork(import.meta.filename, ["--waiter", url])
  const [empty, least, wakes] = [[], [], []] as Array<Array<number>>
  const timed = async (samples, effect) => {
    // From idle, like the job.
    await run(Effect.sleep(2))
    const sent = now()
    await run(effect)
    samples.push(now() - sent)
  }
  await run(sql`CREATE TABLE work (key text)`)
  for (let i = 0; i < wakeUps; i++) {
    await once(waiter, "message")
    const woke = once(waiter, "message")
    await run(Batch.transact({ batch: `wake ${i}`, key: "last" }, Effect.sleep(2), last))
    const committed = now()
    wakes.push((await woke)[0] - committed)
    await timed(empty, sql.withTransaction(Effect.void))
    await timed(least, sql.withTransaction(sql`INSERT INTO work VALUES ('')`))
    waiter.send("next")
  }
  for (const samples of [empty, least, wakes]) samples.splice(0, warmUps)
  const times = (samples) => {
    const [low, median, high] = [0.25, 0.5, 0.75].map((at) => (quantile(samples, at) / quantile(empty, 0.5)).toFixed(2))
    return `${median}x (${low} to ${high})`
  }
  console.log("from the last job's commit to a waiter waking in another process")
  line("an empty transaction", empty)
  line("a transaction with one insert", least, times(least))
  line("effect-barriers", wakes, times(wakes))
})

const sqlScale = withPostgres(async ({ url }) => {
  const [jobs, finished] = [scaled(1000), scaled(500)]
  const stores = ["few", "many"].map((prefix) => connect(url, prefix))
  const finishOne = () =>
    Effect.scoped(Effect.flatMap(produce(keysUpTo(4)), (batch) => transactAll(batch, keysUpTo(4), () => Effect.void)))
  await stores[0].run(inPool(keysUpTo(finished), finishOne))
  await stores[1].run(inPool(keysUpTo(10 * finished), finishOne))

  /** It adds and runs ten times the jobs each turn, as ten batches or as one. */
  const batches =
    ({ run }, count, size) =>
    () =>
    () => {
      const keys = keysUpTo(size)
      const one = Effect.suspend(() =>
        Effect.flatMap(produce(keys), (batch) => transactAll(batch, keys, () => Effect.void))
      )
      return run(Effect.replicateEffect(one, count))
    }
  // Before the next one fills the first store.
  await compare(
    `${jobs} jobs, beside finished batches`,
    { [`${finished} batches`]: batches(stores[0], 1, jobs), [`${10 * finished} batches`]: batches(stores[1], 1, jobs) },
    { count: 5 }
  )
  await compare(
    `${10 * jobs} jobs`,
    { [`in batches of ${jobs}`]: batches(stores[0], 10, jobs), "in one batch": batches(stores[0], 1, 10 * jobs) },
    { count: 3 }
  )
  for (const { runtime } of stores) await runtime.dispose()
})

export const benchmarks = { transact, sqlWakeUp, sqlScale }
