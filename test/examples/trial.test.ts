// The two recipes on their real queues, in real processes that are killed.
import { assert, describe } from "@effect/vitest"
import { Effect, Latch, Layer } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import * as PersistedQueue from "effect/persistence/PersistedQueue"
import { randomUUID } from "node:crypto"
import { readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { onTestFailed } from "vitest"
import * as OnPersistedQueue from "../../docs/examples/batch/persisted-queue.ts"
import { range } from "../support/helpers.ts"
import { bundled, scratchFolder, start } from "../support/processes.ts"
import { scopedProxy } from "../support/proxy.ts"
import { clientAt, storeAt } from "../support/redis.ts"
import { describeWithRedis, liveTest, useRedis } from "../support/redisSuite.ts"

const until = (effect, test) => Effect.repeat(Effect.delay(effect, 25), { until: test })

/** The processes of one batch, and what they have written down. */
const makeFleet = (given) => {
  const [name, folder] = [randomUUID(), scratchFolder()]
  const options = { topic: name, idleLimit: given.idleLimit }
  // A lost reply can cost a job a delivery or a stall, so it has plenty of both.
  const settings = { attempts: 8, maxStalledCount: 20, ...given, name, folder, options }
  const launch = (role) => {
    const one = start(process.execPath, [bundled("trialProcess"), role, JSON.stringify(settings)])
    onTestFailed(() => console.log(`A ${role} last printed:\n${(one.output.stdout + one.output.stderr).slice(-2000)}`))
    return one
  }
  const workers = new Set<ReturnType<typeof launch>>()
  const holderOf = (key) =>
    Effect.promise(() =>
      Promise.any(Array.from(workers, (one) => one.printed(new RegExp(`in ${key}`)).then(() => one)))
    )
  const kill = (one) => Effect.promise(() => (workers.delete(one), one.child.kill("SIGKILL"), one.exited))
  return {
    name,
    options,
    launch,
    workers,
    holderOf,
    kill,
    release: (key) => writeFileSync(join(folder, key), ""),
    addWorker: Effect.promise(() => {
      const worker = launch("worker")
      workers.add(worker)
      return worker.printed(/ready/)
    }),
    /** Once the finishing step is recorded as done, and nobody is left to write. */
    ledger: Effect.gen(function* () {
      yield* until(Distributed.inspect(name), ({ finishingStep }) => finishingStep === "done")
      yield* Effect.forEach(Array.from(workers), kill)
      const entries = readFileSync(join(folder, "ledger"), "utf8")
        .trim()
        .split("\n")
        .map((line) => JSON.parse(line))
      const all = (kind, among = entries) => among.filter(([other]) => other === kind).map(([, value]) => value)
      assert.lengthOf(all("finished"), 1)
      const beforeStep = entries.slice(
        0,
        entries.findIndex(([kind]) => kind === "finished")
      )
      return {
        summary: all("finished")[0],
        done: Array.from(new Set(all("done", beforeStep))),
        starts: (key) => all("started").filter((other) => other === key).length
      }
    })
  }
}

/**
 * Loses the reply to one script call in 25, and cuts every connection at one in 100. Calls that arrive together count as
 * one, or else a pipeline of 25, such as BullMQ's `addBulk`, would never get through.
 */
const badNetwork = Effect.fnUntraced(function* (port) {
  const proxy = yield* scopedProxy(port)
  const network = { url: proxy.url, calls: 0, isBad: false }
  let isCounted = false
  proxy.onCall = () => {
    if (!network.isBad || isCounted) return
    isCounted = true
    queueMicrotask(() => (isCounted = false))
    if (++network.calls % 100 === 0) setImmediate(proxy.cut)
    else if (network.calls % 25 === 0) proxy.repliesToLose = 1
  }
  return network
})

const trial = Effect.fnUntraced(function* (server, queueKind, isProxied, special, idleLimit?) {
  const named = { 100: "overtaken", 400: "held for SIGKILL", 450: "held for SIGTERM", ...special }
  const keys = range(500).map((i) => named[i] ?? `${i % 10 === 3 ? "flaky" : i % 50 === 7 ? "parent" : "plain"} ${i}`)
  const children = keys.filter((key) => key.startsWith("parent")).map((key) => `child of ${key}`)
  const good = [...keys, ...children].filter((key) => !Object.values(special).includes(key))
  const network = isProxied ? yield* badNetwork(server.port) : undefined
  const fleet = makeFleet({ queueKind, url: network?.url ?? server.url, keys, idleLimit })

  // A running attempt keeps a short idleLimit from passing early, however slow the machine is.
  const [anchored, weigh] = [yield* Latch.make(), yield* Latch.make()]
  if (idleLimit !== undefined) {
    yield* (yield* Batch.open(fleet.name, fleet.options)).add(["anchor"])
    const work = Effect.andThen(anchored.open, weigh.await)
    yield* Effect.forkScoped(Batch.run({ batch: fleet.name, key: "anchor" }, work, { lastAttempt: true }))
    yield* anchored.await
  }

  yield* Effect.replicateEffect(fleet.addWorker, 3, { concurrency: 3 })
  if (network) network.isBad = true

  /** BullMQ does not survive a cut while it starts, and the cure for any crash is to run the producer again. */
  const produce = Effect.fnUntraced(function* (role, succeeds) {
    for (let runs = 1; ; runs++) {
      const producer = fleet.launch(role)
      if (yield* Effect.promise(() => succeeds(producer))) return producer
      assert.isTrue(isProxied && runs < 5, producer.output.stdout + producer.output.stderr)
    }
  })
  yield* fleet.kill(yield* produce("doomed producer", ({ printed }) => printed(/halfway/).catch(() => false)))
  yield* produce("producer", async ({ exited }) => (await exited).code === 0)

  yield* fleet.kill(yield* fleet.holderOf("held for SIGKILL"))
  fleet.release("held for SIGKILL")

  const stopped = yield* fleet.holderOf("held for SIGTERM")
  stopped.child.kill("SIGTERM")
  yield* Effect.promise(() => stopped.printed(/stopping/))
  fleet.release("held for SIGTERM")
  assert.strictEqual((yield* Effect.promise(() => stopped.exited)).code, 130, stopped.output.stderr)

  if (idleLimit !== undefined) {
    yield* until(Distributed.inspect(fleet.name), ({ remaining }) => remaining <= 2)
    yield* weigh.open
  }
  const { done, starts, summary } = yield* fleet.ledger
  assert.sameMembers(done, good)
  for (const key of ["overtaken", "held for SIGKILL", "flaky 3", "flaky 493"]) assert.isAtLeast(starts(key), 2, key)
  if (network) assert.isAbove(network.calls, 200)
  assert.strictEqual(summary.name, fleet.name)
  return summary
})

describeWithRedis("the recipes", () => {
  const server = useRedis()
  const test = (title, body) =>
    liveTest(title, function* () {
      yield* Effect.provide(Effect.scoped(Effect.gen(body)), storeAt(server.url))
    })

  for (const queueKind of ["PersistedQueue", "BullMQ"]) {
    for (const isProxied of [false, true]) {
      describe(`on ${queueKind}${isProxied ? ", with cut connections and lost replies" : ""}`, () => {
        test("do every job through retries and kills, then finish once", function* () {
          const summary = yield* trial(server, queueKind, isProxied, {})
          assert.deepInclude(summary, { state: "released", total: 510, succeeded: 510, failed: 0, failures: {} })
        })

        test("name a job that fails for good and one that is lost", function* () {
          const summary = yield* trial(server, queueKind, isProxied, { 300: "broken", 301: "lost" }, 1000)
          assert.deepInclude(summary, { state: "failed", total: 511, succeeded: 509, failed: 2 })
          assert.hasAllKeys(summary.failures, ["broken", "lost"])
          assert.include(summary.failures.broken, "broken for good")
          assert.include(summary.failures.lost, "idleLimit")
        })
      })
    }
  }

  /** Kills the worker that runs the held job, and starts another. */
  const killHolder = (fleet) => Effect.andThen(Effect.flatMap(fleet.holderOf("held"), fleet.kill), fleet.addWorker)

  test("run a job again that PersistedQueue's worker died with on its last attempt", function* () {
    const fleet = makeFleet({ queueKind: "PersistedQueue", url: server.url, keys: ["held", "broken"], attempts: 1 })
    fleet.launch("producer")
    yield* fleet.addWorker
    yield* until(Effect.option(Distributed.inspect(fleet.name)), ({ value }) => value?.progress.failed === 1)
    yield* killHolder(fleet)
    fleet.release("held")
    const { starts, summary } = yield* fleet.ledger
    assert.deepInclude(summary, { succeeded: 1, failed: 1 })
    assert.deepStrictEqual([starts("held"), starts("broken")], [2, 1])
  })

  test("keep PersistedQueue looking for dead workers' jobs after a lost reply", function* () {
    const proxy = yield* scopedProxy(server.port)
    let looks = 0
    // While no job runs, only that script has the key of the dead letters.
    proxy.onCall = (text) => {
      if (text.includes(":failed") && ++looks === 3) proxy.repliesToLose = 1
    }
    const store = Layer.provide(OnPersistedQueue.layerStoreRedis({ lockRefreshInterval: 20 }), clientAt(proxy.url))
    const queues = yield* Layer.build(Layer.provide(PersistedQueue.layer, store))
    yield* (yield* Effect.provide(OnPersistedQueue.make(randomUUID()), queues)).consume(() => Effect.void)
    yield* until(Effect.void, () => looks > 6)
  })

  test("fail the jobs that BullMQ gives up on, early or after their attempts", function* () {
    const keys = ["held", "unrecoverable", "broken", "plain"]
    const fleet = makeFleet({ queueKind: "BullMQ", url: server.url, keys, attempts: 3, maxStalledCount: 0 })
    fleet.launch("producer")
    yield* fleet.addWorker
    yield* until(
      Effect.option(Distributed.inspect(fleet.name)),
      ({ value }) => value?.progress.sealed && value.remaining === 1
    )
    yield* killHolder(fleet)
    const { starts, summary } = yield* fleet.ledger
    assert.deepInclude(summary, { succeeded: 1, failed: 3 })
    assert.include(summary.failures.held, "stalled more than allowable limit")
    assert.include(summary.failures.unrecoverable, "not worth retrying")
    assert.deepStrictEqual(keys.map(starts), [1, 1, 3, 1])
  })
})
