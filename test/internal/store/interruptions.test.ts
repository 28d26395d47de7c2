import { assert } from "@effect/vitest"
import { Effect, Exit, Fiber, Option, Scope } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { failedLabels, heldWork, range } from "../../support/helpers.ts"
import { storeAt } from "../../support/redis.ts"
import { describeWithRedis, liveTest, useRedis, using } from "../../support/redisSuite.ts"
import { consumer, filled, jobOf, last, sealed, stepIs, until } from "../batch/tools.ts"
import { onEachNetworkServer, serverTests } from "./servers.ts"

/** Were the timeout to wait for the store, it would take the hour of the `outageLimit`. */
const timesOut = (effect) =>
  Effect.map(Effect.timeoutOption(effect, 100), (result) => assert.isTrue(Option.isNone(result)))

const joinGroup = Distributed.waitGroup("group")
const tokenOf = (group) => Effect.flatMap(group.reserve({ label: "job" }), (one: any) => Distributed.token(one))

onEachNetworkServer((server) => {
  const test = serverTests(server)
  const goSilent = (proxy) => Effect.sync(proxy.goSilent)

  test("a timeout ends the wait to record a failed attempt, which still counts later", function* ({ proxy, there }) {
    const batch = yield* there(sealed(["a"]))
    const work = heldWork()
    const attempt = yield* Effect.forkChild(Batch.run(jobOf(batch, "a"), work.run, last))
    yield* Effect.all([work.started, goSilent(proxy), work.fail("no"), Effect.sleep(20), Fiber.interrupt(attempt)])
    proxy.resume()
    assert.deepStrictEqual(yield* failedLabels(batch.wait), ["a"])
  })

  for (const [way, take] of Object.entries({
    reserve: (group) => group.reserve({ label: "job" }),
    checkpoint: (group) => Effect.scoped(group.checkpoint({ label: "job" })),
    fork: (group) => group.fork(Effect.never, { label: "job" })
  })) {
    test(`a timeout ends ${way}, and the checkpoint that the store still issues fails`, function* ({ proxy, there }) {
      const group = yield* joinGroup
      yield* Effect.andThen(goSilent(proxy), timesOut(take(group)))
      proxy.resume()
      yield* there(until(Distributed.inspect("group"), ({ state }) => state === "failed"))
      assert.deepStrictEqual(yield* failedLabels(group.wait), ["job"])
    })
  }

  test("a timeout ends a claim, and the checkpoint that the store still grants fails", function* ({ proxy, there }) {
    const group = yield* there(joinGroup)
    const token = yield* tokenOf(group)
    yield* Effect.andThen(goSilent(proxy), timesOut(Distributed.claim(token)))
    proxy.resume()
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["job"])
  })

  test("a timeout ends the making of a token, and the use around it fails the checkpoint", function* ({ proxy }) {
    const group = yield* joinGroup
    const checkpoint = yield* group.reserve({ label: "job" })
    yield* Effect.andThen(goSilent(proxy), timesOut(checkpoint.use(Distributed.token(checkpoint))))
    proxy.resume()
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["job"])
  })

  test("a timeout ends the opening of a round, and the round that the store still opens is closed", function* (tools) {
    const pool = yield* Distributed.poolBarrier("pool", 1)
    yield* Effect.andThen(goSilent(tools.proxy), timesOut(Effect.scoped(pool.activate)))
    tools.proxy.resume()
    // This request is answered only when the connection works again.
    yield* Distributed.inspect("pool")
    yield* until(Effect.exit(Effect.scoped(pool.activate)), Exit.isSuccess)
  })

  test("a timeout ends the check-ins of 300 checkpoints in one scope, which still count later", function* (tools) {
    const group = yield* joinGroup
    const scope = yield* Scope.make()
    const taking = Effect.forEach(range(300), () => group.checkpoint(), { concurrency: "unbounded" })
    yield* Effect.andThen(Scope.provide(taking, scope), goSilent(tools.proxy))
    yield* timesOut(Effect.uninterruptible(Scope.close(scope, Exit.void)))
    tools.proxy.resume()
    yield* group.wait
  })

  test("a consumer stops while the success of its step is unanswered, which still counts later", function* (tools) {
    yield* tools.there(sealed([], { topic: "imports" }))
    const work = heldWork()
    const step = () => Effect.andThen(goSilent(tools.proxy), work.finish)
    yield* Effect.scoped(Effect.all([consumer("imports", step), work.run, Effect.sleep(20)]))
    tools.proxy.resume()
    yield* tools.there(stepIs("batch", "done"))
  })

  test("the layer closes with a wait, a checkpoint and a consumer on a silent store", function* ({ layer, proxy }) {
    const scope = yield* Scope.make()
    const inLayer = yield* Scope.provide(using(layer), scope)
    const group = yield* Scope.provide(inLayer(joinGroup), scope)
    yield* Scope.provide(inLayer(consumer("imports")), scope)
    yield* group.reserve()
    const waiter = yield* Effect.forkChild(Effect.flip(group.wait))
    yield* Effect.andThen(goSilent(proxy), Scope.close(scope, Exit.void))
    assert.strictEqual((yield* Fiber.join(waiter))._tag, "StoreError")
  })
})

describeWithRedis("on a Redis that refuses writes", () => {
  const server = useRedis()

  liveTest("a timeout ends an attempt whose work has failed", function* () {
    const onStore = yield* using(storeAt(server.url, { outageLimit: "1 hour" }))
    const batch = yield* onStore(filled(["a"]))
    const refuseWrites = Effect.promise(() => server.command("CONFIG", "SET", "min-replicas-to-write", 1))
    const attempt = Batch.run(jobOf(batch, "a"), Effect.andThen(refuseWrites, Effect.fail("no")), last)
    const exit = yield* Effect.exit(Effect.timeout(onStore(attempt), "2 seconds"))
    assert.include(String(exit), "TimeoutError")
  })
})
