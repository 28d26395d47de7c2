/** A connection that is silent, or that leads to a replica, is given up: by the store under NodeRedis, and by ioredis. */
import { assert, describe } from "@effect/vitest"
import { Effect, Fiber, Layer, Logger } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { layerIoredis } from "../../../docs/examples/ioredis.ts"
import { park } from "../../support/helpers.ts"
import { scopedProxy } from "../../support/proxy.ts"
import { clientAt, scopedRedis, scopedSentinel, uniqueName } from "../../support/redis.ts"
import { describeWithRedis, liveTest, soon, useRedis, using } from "../../support/redisSuite.ts"
import { redisPair } from "../../support/switchover.ts"
import { consumer, hold, newPrefix, sealed, succeed } from "../batch/tools.ts"

const storeOn = (client, options = {}) =>
  using(Distributed.layerRedis(options).pipe(Layer.provide(client), Layer.provide(Logger.layer([]))))

const clients = {
  NodeRedis: clientAt,
  ioredis: (url) => layerIoredis({ host: "127.0.0.1", port: Number(new URL(url).port) })
}

const on = (server, ...command) => Effect.promise<any>(() => server.command(...command))

describeWithRedis("a bad connection to Redis", { concurrent: true }, () => {
  const server = useRedis()

  const throughProxy = Effect.fnUntraced(function* (clientFor, port = server.port) {
    const [proxy, prefix] = [yield* scopedProxy(port), newPrefix()]
    const here = yield* storeOn(clientFor(proxy.url), { prefix })
    const latch = yield* here(Distributed.countdownLatch(uniqueName(), 100))
    return { here, latch, prefix, proxy }
  })
  const subscribersReach = (prefix, count) =>
    soon(on(server, "PUBLISH", `${prefix}:hints`, ""), (receivers) => receivers >= count)

  for (const [client, clientFor] of Object.entries(clients)) {
    describe(`under ${client}`, () => {
      liveTest("when the open connections go silent, changes count once and hints resume", function* () {
        const { latch, prefix, proxy } = yield* throughProxy(clientFor)
        yield* subscribersReach(prefix, 1)
        const waiter = yield* park(latch)
        proxy.silence()
        yield* latch.arrive(40)
        assert.strictEqual(yield* latch.count, 60)
        // Redis still counts the silent subscriber.
        yield* subscribersReach(prefix, 2)
        yield* Effect.andThen(latch.arrive(60), Fiber.join(waiter))
      })

      liveTest("a change whose reply is met by silence counts once", function* () {
        const { latch, proxy } = yield* throughProxy(clientFor)
        void proxy.at(/subtract/, "silenceAfter")
        yield* latch.countDown
        assert.strictEqual(yield* latch.count, 99)
      })

      liveTest("a batch goes on when the address moves and the old primary turns read-only", function* () {
        const { primary, replica, switchOver } = yield* redisPair
        const { here, proxy } = yield* throughProxy(clientFor, primary.port)
        const batch = yield* here(sealed(["a", "b"], { topic: "topic" }))
        const [steps, running] = [yield* here(consumer("topic")), yield* here(hold(batch, "a"))]
        yield* switchOver
        proxy.moveTo(replica.port)
        yield* Effect.all([here(succeed(batch, "b")), running.succeed, batch.wait])
        assert.deepInclude(yield* steps.next, { state: "released", succeeded: 2 })
      })
    })
  }

  liveTest("under NodeRedis, a fallback that is silent or cut is replaced in turn", function* () {
    const { latch, proxy } = yield* throughProxy(clientAt)
    for (const fault of ["silenceBefore", "silenceBefore", "dropBefore"] as const) {
      void proxy.at(/subtract/, fault)
      yield* latch.countDown
    }
    assert.strictEqual(yield* latch.count, 97)
  })

  liveTest("under NodeRedis, the store returns to the shared connection once that answers", function* () {
    const { latch, proxy } = yield* throughProxy(clientAt)
    let latest
    proxy.onStatement = (statement, connection) => {
      if (statement.includes("subtract")) latest = connection
    }
    const connectionOfAChange = Effect.map(latch.arrive(0), () => latest)
    const shared = yield* connectionOfAChange
    proxy.silence()
    yield* latch.countDown
    assert.notStrictEqual(latest, shared)
    proxy.resume()
    yield* soon(connectionOfAChange, (connection) => connection === shared)
    assert.strictEqual(yield* latch.count, 99)
  })

  liveTest("under ioredis, a change gets through after new connections were silent too", function* () {
    const { latch, proxy } = yield* throughProxy(clients.ioredis)
    const accepted = proxy.accepted
    proxy.goSilent()
    const countingDown = yield* Effect.forkChild(latch.countDown)
    yield* soon(Effect.void, () => proxy.accepted > accepted)
    proxy.isSilent = false
    yield* Fiber.join(countingDown)
    assert.strictEqual(yield* latch.count, 99)
  })

  liveTest("under ioredis, a batch goes on when its primary dies and Sentinel promotes the replica", function* () {
    const settings = ["--repl-diskless-sync", "no", "--hz", "100"]
    const [primary, replica] = [yield* scopedRedis(settings), yield* scopedRedis(settings)]
    yield* on(replica, "REPLICAOF", "127.0.0.1", primary.port)
    yield* soon(on(replica, "INFO", "replication"), (text) => text.includes("master_link_status:up"))
    const sentinel = yield* scopedSentinel("main", primary.port)
    yield* soon(on(sentinel, "INFO", "sentinel"), (text) => text.includes("slaves=1"))

    const here = yield* storeOn(layerIoredis({ name: "main", sentinels: [{ host: "127.0.0.1", port: sentinel.port }] }))
    const batch = yield* here(sealed(["a", "b"], { topic: "topic" }))
    const [steps, running] = [yield* here(consumer("topic")), yield* here(hold(batch, "a"))]
    yield* on(primary, "SET", "caught up", "yes")
    yield* soon(on(replica, "GET", "caught up"), (value) => value === "yes")
    yield* Effect.promise(primary.kill)

    yield* Effect.all([here(succeed(batch, "b")), running.succeed, batch.wait])
    assert.deepInclude(yield* steps.next, { state: "released", succeeded: 2 })
    assert.include(yield* on(replica, "INFO", "replication"), "role:master")
  })
})
