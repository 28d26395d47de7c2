/** What the store sends to PostgreSQL, counted by a proxy. At a distance, that decides the time that a call takes. */
import { Deferred, Effect, Exit, Layer, type Scope } from "effect"
import * as Batch from "effect-barriers/Batch"
import { startPostgres } from "../support/postgres.ts"
import { type FaultProxy, scopedProxy } from "../support/proxy.ts"
import { sqlStoreAt } from "../support/sql.ts"
import { quantile } from "./harness.ts"

const last = { lastAttempt: true }
const keysUpTo = (length: number) => Array.from({ length }, (_, index) => `${index}`)
const report = (name: string, figure: string) => console.log(`  ${name.padEnd(36)}${figure}`)

const withPostgres = (benchmark: (port: number) => Generator<any, void, any>) => async () => {
  const server = await startPostgres()
  await Effect.runPromise(Effect.gen(() => benchmark(server.port)) as Effect.Effect<void>)
  await server.stop()
}

/** Runs `body` on a new store with the driver's default pool, as a process that has just started. */
const throughProxy = <A>(port: number, body: (proxy: FaultProxy) => Effect.Effect<A, any, any>) =>
  Effect.gen(function* () {
    const proxy = yield* scopedProxy(port, "postgres")
    const store = yield* Layer.build(sqlStoreAt(proxy.url))
    // What the store sends as it starts is not counted.
    yield* Effect.sleep(200)
    return yield* Effect.provideContext(Effect.scoped(body(proxy) as Effect.Effect<A, any, Scope.Scope>), store)
  }).pipe(Effect.scoped)

const produce = (name: string, keys: Array<string>, options?: Batch.Options) =>
  Effect.tap(Batch.open(name, options), (batch) => Effect.andThen(batch.add(keys), batch.seal))

const attemptStatements = withPostgres(function* (port) {
  console.log("statements for each Batch.run, with all at once on one batch, 25 ms from PostgreSQL")
  for (const attempts of [100, 400]) {
    const [batch, keys] = [`${attempts} attempts`, keysUpTo(attempts)]
    yield* throughProxy(port, () => produce(batch, keys))
    yield* throughProxy(
      port,
      Effect.fnUntraced(function* (proxy) {
        proxy.delay = 25
        const before = proxy.statements
        const attempt = (key: string) => Effect.exit(Batch.run({ batch, key }, Effect.void, last))
        const exits = yield* Effect.forEach(keys, attempt, { concurrency: "unbounded" })
        const [sent, failed] = [proxy.statements - before, exits.filter(Exit.isFailure).length]
        report(batch, `${(sent / attempts).toFixed(2)}   ${sent} in all, ${failed} calls failed`)
      })
    )
  }
})

const batchStatements = withPostgres(function* (port) {
  console.log("statements for a batch, from open to the start of its finishing step, median of 15")
  const shapes = [
    { title: "1 job", jobs: 1, concurrency: 1 },
    { title: "3 jobs at once", jobs: 3, concurrency: 3 },
    { title: "3 jobs in turn", jobs: 3, concurrency: 1 }
  ]
  for (const { concurrency, jobs, title } of shapes) {
    yield* throughProxy(
      port,
      Effect.fnUntraced(function* (proxy) {
        let atStep = yield* Deferred.make<number>()
        yield* Batch.onFinish(title, () => Deferred.succeed(atStep, proxy.statements))
        const [untilStep, inAll] = [[], []] as Array<Array<number>>
        for (const turn of keysUpTo(15)) {
          const [batch, keys, before] = [`${title} ${turn}`, keysUpTo(jobs), proxy.statements]
          yield* Effect.scoped(produce(batch, keys, { topic: title }))
          yield* Effect.forEach(keys, (key) => Batch.run({ batch, key }, Effect.void, last), { concurrency })
          untilStep.push((yield* Deferred.await(atStep)) - before)
          atStep = yield* Deferred.make<number>()
          // The store records that the step has run.
          yield* Effect.sleep(30)
          inAll.push(proxy.statements - before)
        }
        report(title, `${quantile(untilStep, 0.5)}   ${quantile(inAll, 0.5)} with the step's record`)
      })
    )
  }
})

export const benchmarks = { attemptStatements, batchStatements }
