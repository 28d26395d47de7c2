import { assert, it } from "@effect/vitest"
import { Cause, Effect, Fiber, Layer, Option } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { readFileSync } from "node:fs"
import { defectOf, failedLabels, failsWith, park, range, reasonOf, storeFailure } from "../../support/helpers.ts"
import { storeAt } from "../../support/redis.ts"
import { describeWithRedis, soon, storeTests, useRedis } from "../../support/redisSuite.ts"

describeWithRedis("what Redis stores and does", () => {
  const server = useRedis()
  const test = storeTests(server)

  test("state and a token in format version 1 open whole", { prefix: "v1" }, function* ({ command }) {
    const { commands, token } = JSON.parse(readFileSync(new URL("format-1.json", import.meta.url), "utf8"))
    for (const each of commands) yield* command(...each)

    const latch = yield* Distributed.countdownLatch("latch: {é}", 10 ** 15)
    assert.isFalse(yield* latch.countDownOnce("seen"))
    const checkpoint = Option.getOrThrow(yield* Distributed.claim(token))
    assert.deepStrictEqual([checkpoint.label, yield* checkpoint.checkIn], ["queued", true])
    // One key, one failure, one lease that has long expired, and the token.
    assert.strictEqual(yield* latch.count, 10 ** 15 - 4)
    yield* latch.arrive(10 ** 15)
    const { failures } = yield* reasonOf("CheckpointFailed", latch.wait)
    assert.deepStrictEqual(
      failures.map(({ label }) => label),
      ["failed", "held"]
    )
    assert.include(Cause.pretty(failures[0].cause), "disk full")

    const event = yield* Distributed.countdownEvent("event", 1)
    yield* event.reset
    assert.strictEqual(yield* event.count, 7)
    assert.strictEqual((yield* failsWith("Cancelled", (yield* Distributed.waitGroup("group")).wait)).reason, "deploy")
    yield* (yield* Distributed.shutdownBarrier("shutdown")).draining
    assert.isTrue(yield* (yield* Distributed.shutdownBarrier("shutdown", { whileDraining: "accept" })).isDraining)
    yield* storeFailure("Mismatch", Distributed.shutdownBarrier("shutdown", { whileDraining: "refuse" }))
    yield* Effect.scoped((yield* Distributed.poolBarrier("pool", 2, { onFailure: "failFast" })).activate)
    const barrier = yield* Distributed.barrier("barrier", 2)
    yield* park(barrier)
    assert.deepStrictEqual(yield* barrier.wait, { isLeader: true, generation: 1 })
  })

  for (const [what, reason, spoil] of [
    ["an unknown format version", "UnsupportedFormat", ["HSET", "format", "2"]],
    ["no format version", "Corrupt", ["HDEL", "format"]],
    ["a tally that is not JSON", "Corrupt", ["HSET", "tally", "{"]],
    ["a tally with a field missing", "Corrupt", ["HSET", "tally", "[0]"]],
    ["a key of another type", "Corrupt", ["SET", "text"]]
  ] as const) {
    test(`state with ${what} is ${reason}, and is left untouched`, {}, function* ({ command, name, settings }) {
      const key = `${settings.prefix}:{${name}}:state`
      const latch = yield* Distributed.countdownLatch(name, 1)
      yield* command(spoil[0], key, ...spoil.slice(1))
      const contents = command(spoil[0] === "SET" ? "GET" : "HGETALL", key)
      const before = yield* contents
      for (const use of [
        latch.wait,
        latch.countDown,
        Distributed.countdownLatch(name, 1),
        Distributed.inspect(name),
        Distributed.remove(name)
      ]) {
        yield* storeFailure(reason, use)
      }
      assert.deepStrictEqual(yield* contents, before)
    })
  }

  test("a count that makes no sense is Corrupt, never a release", {}, function* ({ command, name, settings }) {
    const key = `${settings.prefix}:{${name}}:state`
    const latch = yield* Distributed.countdownLatch(name, 1)
    yield* command("HSET", key, "tally", (yield* command("HGET", key, "tally")).replace("[1,", "[-1,"))
    yield* storeFailure("Corrupt", latch.wait)
  })

  test("a long label, reason or failure is cut", {}, function* ({ name }) {
    const [latch, group] = [yield* Distributed.countdownLatch(name, 1), yield* Distributed.waitGroup("group")]
    yield* Effect.exit(latch.track(Effect.fail("🙂".repeat(9999)), { label: "🙂".repeat(999) }))
    const [{ cause, label }] = (yield* reasonOf("CheckpointFailed", latch.wait)).failures
    yield* Effect.andThen(group.increment, group.cancel("x".repeat(999)))
    const { reason } = yield* failsWith("Cancelled", group.wait)
    assert.deepStrictEqual(
      [label.length, reason.length, (Cause.squash(cause) as Error).message.length],
      [200, 200, 1500]
    )
  })

  test("a change is one script call, and concurrent changes share one", {}, function* ({ name, proxy }) {
    const latch = yield* Distributed.countdownLatch(name, 1000)
    const callsOf = Effect.fnUntraced(function* (effect) {
      const before = proxy.calls
      yield* effect
      return proxy.calls - before
    })
    assert.strictEqual(yield* callsOf(Effect.replicateEffect(latch.countDown, 10)), 10)
    assert.strictEqual(yield* callsOf(Effect.replicateEffect(latch.countDown, 100, { concurrency: 100 })), 1)
  })

  test("a script runs no more commands with 5,000 checkpoints and past keys than with 10", {}, function* ({ command }) {
    const commandsWith = Effect.fnUntraced(function* (size) {
      const latch = yield* Distributed.countdownLatch(`${size}`, 10 ** 6)
      const fill = (index) =>
        Effect.andThen(latch.countDownOnce(`${index}`), Effect.flatMap(latch.reserve(), Distributed.token))
      yield* Effect.forEach(range(size), fill, { concurrency: 500 })
      // The least of a few tries, since a renewal of the expiry can fall into one.
      const counts = yield* Effect.forEach(range(5), (index) =>
        Effect.all([
          command("CONFIG", "RESETSTAT"),
          latch.track(latch.countDownOnce(`new ${index}`)),
          command("INFO", "stats")
        ])
      )
      return Math.min(...counts.map(([, , info]: any) => Number(/total_commands_processed:(\d+)/.exec(info)![1])))
    })
    assert.strictEqual(yield* commandsWith(5000), yield* commandsWith(10))
  })

  test("10,000 waiters over 1,000 names use two connections", {}, function* ({ directly, proxy }) {
    const join = Effect.forEach(range(1000), (index) => Distributed.countdownLatch(`${index}`, 1), { concurrency: 100 })
    const latches = yield* join
    const waiters = yield* Effect.forEach(range(10_000), (index) => Effect.forkChild(latches[index % 1000].wait))
    yield* soon(latches.at(-1).snapshot, (snapshot) => snapshot.waiters === 10)
    yield* Effect.forEach(yield* directly(join), (latch: any) => latch.countDown, { concurrency: 100 })
    yield* Fiber.joinAll(waiters)
    assert.strictEqual(proxy.connections, 2)
  })

  test(
    "closing the layer delivers its forks' last check-ins, and fails later calls",
    {},
    function* ({ name, settings }) {
      const forking = Effect.tap(Distributed.waitGroup(name), (group) =>
        Effect.flatMap(group.fork(Effect.never, { label: "a" }), Fiber.interrupt)
      )
      const closed = yield* Effect.provide(
        Effect.scoped(forking),
        storeAt(server.url, { ...settings, lease: "1 hour" })
      )
      assert.deepStrictEqual(yield* failedLabels((yield* Distributed.waitGroup(name)).wait), ["a"])
      assert.include((yield* storeFailure("Unavailable", closed.increment)).message, "layer has closed")
    }
  )

  it.live("a bad option of the layer is a RangeError that names it", () =>
    Effect.forEach(
      [{ prefix: "a{b}" }, { prefix: "" }, { lease: 0 }, { retention: Infinity }, { outageLimit: -1 }],
      (options) =>
        Effect.map(defectOf(Layer.build(storeAt(server.url, options))), (defect) =>
          assert.match(String(defect), new RegExp(`^RangeError: .*${Object.keys(options)[0]} must`))
        )
    )
  )
})
