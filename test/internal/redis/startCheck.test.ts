import { assert } from "@effect/vitest"
import { Cause, Effect, Exit, Layer, Stream } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { RedisError } from "effect/persistence/Redis"
import { randomUUID } from "node:crypto"
import { layerIoredis } from "../../../docs/examples/ioredis.ts"
import { withLogs } from "../../support/helpers.ts"
import { scopedProxy } from "../../support/proxy.ts"
import { clientAt, scopedRedis } from "../../support/redis.ts"
import { describeWithRedis, liveTest, useRedis, using, wrappedStore } from "../../support/redisSuite.ts"

const storeOn = (client) => Layer.provide(Distributed.layerRedis(), client)

/** Yields the message of the defect. */
const refusalOf = (store) =>
  Effect.map(Effect.exit(using(store)), (exit) => {
    assert.isTrue(Exit.hasDies(exit), "the layer must be refused")
    return (Cause.squash((exit as any).cause) as Error).message
  })

/** Yields the function that uses the store, and what its start has logged. */
const started = (store) =>
  withLogs((logs) => Effect.map(using(store), (use) => ({ use, logged: logs.splice(0).join("\n") })))

const countsDown = (use) =>
  use(
    Effect.flatMap(Distributed.countdownLatch(randomUUID(), 1), (latch) => Effect.andThen(latch.countDown, latch.wait))
  )

describeWithRedis("when layerRedis starts", () => {
  const server = useRedis()
  const command = (...args) => Effect.promise(() => server.command(...args))

  const storeOfUser = Effect.fnUntraced(function* (...rules) {
    const user = randomUUID()
    yield* command("ACL", "SETUSER", user, "on", "nopass", "allkeys", "allchannels", "+@all", ...rules)
    return storeOn(clientAt(server.url.replace("//", `//${user}:any@`)))
  })

  liveTest("a sound setup gets no warning, and no key is written", function* () {
    assert.strictEqual((yield* started(storeOn(clientAt(server.url)))).logged, "")
    assert.strictEqual(yield* command("DBSIZE"), 0)
  })

  liveTest("the documented permissions are enough", function* () {
    const commands = "+eval +evalsha +subscribe +publish +time +@hash +@sortedset +exists +unlink +pexpireat"
    const rules = `resetkeys ~effect-barriers:* resetchannels &effect-barriers:hints -@all +@connection ${commands}`
    const { logged, use } = yield* started(yield* storeOfUser(...rules.split(" ")))
    assert.strictEqual(logged, "")
    yield* countsDown(use)
    const { use: useToList } = yield* started(yield* storeOfUser(...rules.split(" "), "+scan", "+cluster|slots"))
    assert.isNotEmpty(yield* useToList(Stream.runCollect(Distributed.list())))
  })

  for (const denied of ["evalsha", "eval", "time", "hmget", "hset", "pexpireat", "zpopmin"]) {
    liveTest(`a user without ${denied.toUpperCase()} is refused by that name`, function* () {
      assert.match(
        yield* refusalOf(yield* storeOfUser(`-${denied}`)),
        new RegExp(`^Distributed.layerRedis: .*\\b${denied}\\b`, "i")
      )
    })
  }

  liveTest("a server that has removed a command is refused by that name", function* () {
    const { url } = yield* scopedRedis(["--rename-command", "UNLINK", ""])
    assert.include(yield* refusalOf(storeOn(clientAt(url))), "UNLINK")
  })

  liveTest("a client that is not for a cluster is refused at a cluster's node", function* () {
    const moved = Effect.fail(new RedisError({ cause: new Error("MOVED 13907 127.0.0.1:1") }))
    assert.include(yield* refusalOf(wrappedStore(server.url, {}, () => () => moved)), "not a cluster client")
  })

  liveTest("a service that does not yield replies is refused", function* () {
    const dropsReplies =
      (send) =>
      (...call) =>
        Effect.asVoid(send(...call))
    assert.include(yield* refusalOf(wrappedStore(server.url, {}, dropsReplies)), "must yield a script's reply")
  })

  liveTest("a user who may only read is warned, and can inspect", function* () {
    const { use: write } = yield* started(storeOn(clientAt(server.url)))
    yield* write(Distributed.countdownLatch("seen", 3))
    const { logged, use } = yield* started(yield* storeOfUser("-@write"))
    assert.include(logged, "can only inspect and list")
    assert.deepInclude(yield* use(Distributed.inspect("seen")), { remaining: 3 })
  })

  liveTest("a user with the keys of some names is warned, and those names work", function* () {
    const { logged, use } = yield* started(yield* storeOfUser("resetkeys", "~effect-barriers:{orders}:*"))
    assert.include(logged, "may not use keys such as")
    yield* use(Effect.flatMap(Distributed.countdownLatch("orders", 0), ({ wait }) => wait))
  })

  liveTest("a user without the channel is warned", function* () {
    assert.include((yield* started(yield* storeOfUser("resetchannels"))).logged, "effect-barriers:hints")
  })

  liveTest("a server that evicts keys gets a warning", function* () {
    const { url } = yield* scopedRedis(["--maxmemory", "100mb", "--maxmemory-policy", "volatile-lru"])
    assert.include((yield* started(storeOn(clientAt(url)))).logged, "maxmemory-policy volatile-lru")
  })

  liveTest("a client with a key prefix of its own gets a warning", function* () {
    const client = layerIoredis({ host: "127.0.0.1", port: server.port, keyPrefix: "app:" })
    assert.include((yield* started(storeOn(client))).logged, "list finds nothing")
  })

  liveTest("it starts while Redis is down, and works once Redis is back", function* () {
    const proxy = yield* scopedProxy(server.port)
    proxy.goDown()
    const { use } = yield* started(storeOn(layerIoredis({ host: "127.0.0.1", port: Number(new URL(proxy.url).port) })))
    proxy.isDown = false
    yield* countsDown(use)
  })

  liveTest("it starts on a full Redis", function* () {
    const { url } = yield* scopedRedis(["--maxmemory", "1"])
    assert.strictEqual((yield* started(storeOn(clientAt(url)))).logged, "")
  })
})
