import { assert } from "@effect/vitest"
import { Effect, Fiber, Option } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { vi } from "vitest"
import { assertBlocked, failsWith, logsOf, park, range, storeFailure } from "../../support/helpers.ts"
import { describeWithRedis, soon, storeTests, useRedis } from "../../support/redisSuite.ts"

describeWithRedis("when connections or Redis fail", () => {
  const server = useRedis(["--appendonly", "yes", "--appendfsync", "always"])
  const test = storeTests(server)
  const subscribers = ({ command, settings }) =>
    Effect.map(command("PUBSUB", "NUMSUB", `${settings.prefix}:hints`), ([, count]: any) => count)

  for (const comesBack of [true, false]) {
    test(
      `a waiter returns when its subscriber is cut and ${comesBack ? "reconnects" : "never comes back"}`,
      {},
      function* (tools) {
        const { directly, name, proxy } = tools
        const waiter = yield* park(yield* Distributed.countdownLatch(name, 1))
        yield* soon(subscribers(tools), (count) => count === 2)
        proxy.refusesSubscribers = true
        proxy.cut(({ isSubscriber }) => isSubscriber)
        yield* (yield* directly(Distributed.countdownLatch(name, 1))).countDown
        proxy.refusesSubscribers = !comesBack
        yield* Effect.andThen(
          Fiber.join(waiter),
          soon(subscribers(tools), (count) => count === (comesBack ? 2 : 1))
        )
      }
    )
  }

  test("five waiters wake on one subscription", {}, function* (tools) {
    const { directly, name, proxy } = tools
    const latches = yield* Effect.replicateEffect(Distributed.countdownLatch(name, 1), 5)
    const waiters = yield* Effect.forEach(latches, (latch) => park(latch))
    yield* soon(subscribers(tools), (count) => count === 2)
    yield* Effect.andThen((yield* directly(Distributed.countdownLatch(name, 1))).countDown, Fiber.joinAll(waiters))
    assert.strictEqual(proxy.connections, 2)
  })

  test("a stray or malformed message at 1 of 3 releases nobody", {}, function* (tools) {
    const { command, name, settings } = tools
    const latch = yield* Distributed.countdownLatch(name, 3)
    const [, , instance] = (yield* Distributed.token(yield* latch.reserve())).split(":")
    const waiter = yield* park(latch)
    yield* Effect.andThen(
      latch.countDown,
      soon(subscribers(tools), (count) => count === 2)
    )
    for (const message of ["", "0", "{", name, instance, `${instance} released`, "\u0000".repeat(9999)]) {
      yield* command("PUBLISH", `${settings.prefix}:hints`, message)
    }
    yield* Effect.all([assertBlocked(latch, waiter), latch.arrive(2), Fiber.join(waiter)])
  })

  test("a change whose reply is lost counts once, and gives the same answer", {}, function* ({ name, proxy }) {
    const losing = Effect.fnUntraced(function* (change) {
      proxy.repliesToLose = 2
      const result = yield* change
      assert.strictEqual(proxy.repliesToLose, 0)
      return result
    })
    const latch = yield* losing(Distributed.countdownLatch(name, 2))
    yield* losing(latch.countDown)
    assert.strictEqual(yield* latch.count, 1)

    const event = yield* Distributed.countdownEvent("event", 1)
    const token = yield* losing(Distributed.token(yield* losing(event.reserve())))
    assert.strictEqual(yield* event.count, 2)
    assert.isTrue(yield* losing(Option.getOrThrow<any>(yield* losing(Distributed.claim(token))).checkIn))
    assert.isTrue(yield* losing(event.decrement))

    const barrier = yield* Distributed.barrier("barrier", 2)
    const first = yield* losing(park(barrier))
    assert.deepStrictEqual(yield* losing(barrier.wait), { isLeader: true, generation: 0 })
    assert.deepStrictEqual([(yield* Fiber.join(first)).generation, (yield* barrier.snapshot).remaining], [0, 2])
    yield* losing((yield* Distributed.poolBarrier("pool", 0)).activate)
  })

  test(
    "a waiter that was away for a brief zero or whole generations gets its own outcome",
    {},
    function* ({ directly, proxy }) {
      const join = Effect.all([
        Distributed.waitGroup("released"),
        Distributed.waitGroup("cancelled"),
        Distributed.barrier("b", 2)
      ])
      const [here, [released, cancelled, barrier]] = [yield* join, yield* directly(join)] as any
      yield* Effect.all([released.increment, cancelled.increment])
      const waiters = yield* Effect.forEach(here, (primitive) => park(primitive))
      proxy.goDown()
      yield* Effect.all([released.decrement, released.increment, park(released), released.cancel(), released.reset(1)])
      yield* Effect.all([cancelled.cancel("first"), cancelled.reset(1), park(cancelled), cancelled.decrement])
      yield* Effect.all([barrier.wait, park(barrier), barrier.wait, park(barrier), barrier.reset])
      proxy.isDown = false
      yield* Fiber.join(waiters[0])
      assert.strictEqual((yield* failsWith("Cancelled", Fiber.join(waiters[1]))).reason, "first")
      assert.deepStrictEqual(yield* Fiber.join(waiters[2]), { isLeader: false, generation: 0 })
    }
  )

  test(
    "a long outage fails a change as unknown and a wait as unavailable, and the handle recovers",
    { outageLimit: 500 },
    function* ({ name, proxy }) {
      const [latch, other] = yield* Effect.replicateEffect(Distributed.countdownLatch(name, 5), 2)
      const waiter = yield* park(other)
      proxy.goDown()
      yield* Effect.all([
        storeFailure("OutcomeUnknown", latch.countDown),
        storeFailure("Unavailable", Fiber.join(waiter))
      ])
      proxy.isDown = false
      assert.oneOf(yield* Effect.eventually(latch.count), [4, 5])
    }
  )

  test(
    "a timeout and an interruption do not wait for an outage to end",
    { outageLimit: "1 hour" },
    function* ({ name, proxy }) {
      const [latch, barrier] = [yield* Distributed.countdownLatch(name, 2), yield* Distributed.barrier("b", 2)]
      proxy.goDown()
      const interrupted = (effect) => failsWith("TimeoutError", Effect.timeout(effect, 10))
      yield* Effect.all(
        [
          failsWith("WaitTimeout", latch.waitFor(10)),
          storeFailure("OutcomeUnknown", barrier.waitFor(10)),
          ...[latch.wait, latch.countDown, latch.track(Effect.never), barrier.wait].map(interrupted)
        ],
        { concurrency: "unbounded" }
      )
      proxy.isDown = false
      assert.deepStrictEqual(yield* Effect.map(latch.snapshot, ({ pending, remaining }) => [pending, remaining]), [
        [],
        0
      ])
      yield* soon(barrier.snapshot, ({ waiters }) => waiters === 0)
    }
  )

  test(
    "a party that gives up and arrives again never meets its own earlier arrival",
    {},
    function* ({ command, name }) {
      const barrier = yield* Distributed.barrier(name, 2)
      yield* command("CLIENT", "PAUSE", 2500)
      // The first arrival is in flight when it is given up, and the second is still queued.
      for (const _ of range(2)) yield* failsWith("TimeoutError", Effect.timeout(barrier.wait, 50))
      const waiter = yield* park(barrier)
      assert.deepInclude(yield* barrier.snapshot, { remaining: 1, waiters: 1 })
      yield* Effect.andThen(barrier.wait, Fiber.join(waiter))
    }
  )

  test("nor after a StoreError", { outageLimit: 200 }, function* ({ command, name, proxy }) {
    const barrier = yield* Distributed.barrier(name, 2)
    yield* Effect.all([command("CLIENT", "PAUSE", 2500), storeFailure("OutcomeUnknown", barrier.wait), command("PING")])
    const seated = yield* park(barrier)
    proxy.goDown()
    yield* storeFailure("Unavailable", Fiber.join(seated))
    proxy.isDown = false
    assert.strictEqual((yield* Effect.eventually(barrier.snapshot)).remaining, 2)
  })

  test(
    "a request is not sent again once the store may have forgotten it",
    { outageLimit: 1000 },
    function* ({ name, proxy }) {
      const latch = yield* Distributed.countdownLatch(name, 2)
      const [calls, now] = [proxy.calls, Date.now]
      proxy.repliesToLose = 1
      // From the moment the first attempt has gone out, the process seems to have been frozen for an hour.
      using _frozen = vi.spyOn(Date, "now").mockImplementation(() => now() + (proxy.calls > calls ? 3_600_000 : 0))
      yield* storeFailure("OutcomeUnknown", latch.countDown)
      assert.strictEqual(proxy.calls, calls + 1)
    }
  )

  test("a retried remove spares the name's next primitive", {}, function* ({ directly, name, proxy }) {
    yield* directly(Distributed.countdownLatch(name, 1))
    proxy.onCall = (text) => {
      if (!text.includes('["remove"]')) return
      Object.assign(proxy, { repliesToLose: 1, isDown: true, onCall: undefined })
    }
    const removing = yield* Effect.forkChild(Distributed.remove(name))
    const successor = yield* Effect.eventually(directly(Distributed.countdownLatch(name, 5)))
    proxy.isDown = false
    assert.deepStrictEqual([yield* Fiber.join(removing), yield* (successor as any).count], [true, 5])
  })

  test("a wait whose beginning Redis has lost fails instead of hanging", {}, function* ({ command, name, settings }) {
    const key = `${settings.prefix}:{${name}}:state`
    const latch = yield* Distributed.countdownLatch(name, 1)
    const before = yield* command("HGET", key, "tally")
    const waiter = yield* park(latch)
    yield* Effect.andThen(command("HSET", key, "tally", before), storeFailure("Missing", Fiber.join(waiter)))
  })

  test(
    "a round that closes while Redis is slow still frees its barrier",
    { lease: "1 hour" },
    function* ({ command, name }) {
      const pool = yield* Distributed.poolBarrier(name, 0)
      const closing = Effect.scoped(Effect.all([pool.activate, command("CLIENT", "PAUSE", 3500), Effect.fail("no")]))
      assert.match((yield* logsOf(Effect.exit(closing))).join(), /may be unfinished/)
      yield* Effect.eventually(Effect.scoped(pool.activate))
    }
  )

  test("a timeout ends a round during an outage", { outageLimit: "1 hour" }, function* ({ name, proxy }) {
    const cutOff = Effect.sync(proxy.goDown)
    const round = Effect.flatMap((yield* Distributed.poolBarrier(name, 1)).activate, ({ fork }) =>
      Effect.andThen(fork(Effect.never), cutOff)
    )
    const lines = yield* logsOf(failsWith("TimeoutError", Effect.timeout(Effect.scoped(round), 500)))
    assert.match(lines.join(), /may be unfinished/)
  })

  test("flushing the keys fails a wait, and a late signal creates nothing", {}, function* ({ command, keys, name }) {
    const latch = yield* Distributed.countdownLatch(name, 1)
    const waiter = yield* park(latch)
    yield* command("FLUSHALL")
    yield* Effect.all([storeFailure("Missing", Fiber.join(waiter)), storeFailure("Missing", latch.countDown)])
    assert.deepStrictEqual(yield* keys, [])
  })

  test("losing only the checkpoints fails a wait instead of hanging it", {}, function* ({ command, name, settings }) {
    const group = yield* Distributed.waitGroup(name)
    yield* group.reserve()
    yield* command("DEL", `${settings.prefix}:{${name}}:tickets`)
    yield* storeFailure("Missing", group.wait)
  })

  for (const [event, happen] of Object.entries({
    "Redis restarts with its append-only file": () => server.restart(),
    "its scripts are flushed": () => server.command("SCRIPT", "FLUSH")
  })) {
    test(`waits and held checkpoints carry on when ${event}`, {}, function* ({ name }) {
      const [latch, barrier] = [yield* Distributed.countdownLatch(name, 3), yield* Distributed.barrier("b", 2)]
      const checkpoint = yield* latch.reserve()
      const waiters = [yield* park(latch), yield* park(barrier)]
      yield* Effect.all([latch.countDown, Effect.promise(happen)])
      assert.strictEqual(yield* latch.count, 2)
      yield* Effect.all([checkpoint.checkIn, latch.countDown, barrier.wait, Fiber.joinAll(waiters)])
    })
  }

  test("a full Redis is an outage, and changes nothing", { outageLimit: 300 }, function* ({ command, name }) {
    const latch = yield* Distributed.countdownLatch(name, 2)
    yield* Effect.acquireUseRelease(
      command("CONFIG", "SET", "maxmemory", 1),
      () => Effect.forEach(range(2), () => failsWith("StoreError", latch.countDown)),
      () => command("CONFIG", "SET", "maxmemory", 0)
    )
    assert.strictEqual(yield* latch.count, 2)
  })
})
