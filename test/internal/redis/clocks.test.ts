import { assert } from "@effect/vitest"
import { Effect, Fiber, Option } from "effect"
import { RedisError } from "effect/persistence/Redis"
import * as Distributed from "effect-barriers/Distributed"
import { vi } from "vitest"
import { park } from "../../support/helpers.ts"
import { describeWithRedis, storeTests, summaryOf, useRedis, using, wrappedStore } from "../../support/redisSuite.ts"

/** Goes in front of a script, whose `TIME` is then that much later. */
const shim = (minutes: number) => `
local real = redis
local function shifted(run) return function(command, ...)
  local reply = run(command, ...)
  if command == 'TIME' then reply[1] = tostring(reply[1] + ${minutes * 60}) end
  return reply
end end
local redis = setmetatable({ call = shifted(real.call), pcall = shifted(real.pcall) }, { __index = real })
`

describeWithRedis("when clocks differ or a request comes late", () => {
  const server = useRedis()
  const test = storeTests(server)

  /** Stores on a server whose clock the test can move on, and the requests that they have sent. */
  const makeWorld = (settings) => {
    const world = {
      minutes: 0,
      sent: [] as Array<Effect.Effect<unknown, unknown>>,
      open: using(
        wrappedStore(server.url, settings, (send) => (command, script, ...rest) => {
          // Only a script that is sent as text can be changed.
          if (command === "EVALSHA") return Effect.fail(new RedisError({ cause: new Error("NOSCRIPT No script.") }))
          if (command !== "EVAL") return send(command, ...(script === undefined ? [] : [script]), ...rest)
          const request = Effect.suspend(() =>
            send("EVAL", script.replace(/^(#!.*\n)?/, `$1${shim(world.minutes)}`), ...rest)
          )
          world.sent.push(request)
          return request
        })
      ),
      /** Runs an effect, and yields the one that sends its requests again, as a client's queue of retries would. */
      record: Effect.fnUntraced(function* (effect) {
        const from = world.sent.length
        yield* effect
        const requests = world.sent.slice(from)
        assert.isNotEmpty(requests)
        return Effect.forEach([...requests, ...requests], (request) => Effect.ignore(request))
      })
    }
    return world
  }

  const long = { lease: "10 hours" }
  const changes = {
    "a count-down": (group) => group.decrement,
    "an increment": (group) => group.increment,
    "a new checkpoint": (group) => group.reserve(),
    "a reset": (group) => group.reset(9),
    "a cancel": (group) => group.cancel()
  }

  for (const minutes of [9, 11]) {
    for (const [what, change] of Object.entries(changes)) {
      test(`${what} that is sent again after ${minutes} minutes changes nothing`, long, function* ({ name, settings }) {
        const world = makeWorld(settings)
        const group = yield* (yield* world.open)(Distributed.waitGroup(name))
        yield* group.add(5)
        const replay = yield* world.record(change(group))
        world.minutes = minutes
        const later = yield* world.open
        yield* (yield* later(Distributed.waitGroup(name))).reset(3)
        const before = yield* later(summaryOf(name))
        assert.deepStrictEqual(yield* Effect.andThen(replay, later(summaryOf(name))), before)
      })
    }

    test(`an arrival that is sent again after ${minutes} minutes trips nothing`, long, function* ({ name, settings }) {
      const world = makeWorld(settings)
      const replay = yield* world.record((yield* (yield* world.open)(Distributed.barrier(name, 1))).wait)
      world.minutes = minutes
      assert.deepInclude(yield* Effect.andThen(replay, (yield* world.open)(summaryOf(name))), { generation: 1 })
    })

    test(`a process's first claim, sent again after ${minutes} minutes, takes nothing over`, long, function* (tools) {
      const world = makeWorld(tools.settings)
      const group = yield* (yield* world.open)(Distributed.waitGroup(tools.name))
      const claim = Distributed.claim(yield* Distributed.token(yield* group.reserve()))
      const replay = yield* world.record((yield* world.open)(claim))
      world.minutes = minutes
      const successor = Option.getOrThrow<any>(yield* (yield* world.open)(claim))
      assert.isTrue(yield* Effect.andThen(replay, successor.checkIn))
    })
  }

  test("a handle works after its machine was suspended for an hour", long, function* ({ name, settings }) {
    const world = makeWorld(settings)
    const latch = yield* (yield* world.open)(Distributed.countdownLatch(name, 3))
    yield* latch.countDown
    // The wall clock runs during a suspension, and the monotonic clock does not.
    const now = Date.now
    using _woken = vi.spyOn(Date, "now").mockImplementation(() => now() + 3_600_000)
    world.minutes = 60
    yield* latch.countDown
    assert.strictEqual(yield* latch.count, 1)
    yield* Effect.andThen(latch.countDown, latch.wait)
  })

  for (const [how, offset] of Object.entries({ ahead: 3_600_000, behind: -3_600_000 })) {
    test(`a process whose clock is an hour ${how} works as any other`, {}, function* ({ directly, name, proxy }) {
      const now = Date.now
      using _wrong = vi.spyOn(Date, "now").mockImplementation(() => now() + offset)
      const latch = yield* Distributed.countdownLatch(name, 3)
      const waiter = yield* park(latch)
      proxy.repliesToLose = 1
      yield* latch.countDown
      const token = yield* Distributed.token(yield* latch.reserve(), { claimWithin: "1 minute" })
      yield* Option.getOrThrow<any>(yield* directly(Distributed.claim(token))).use(Effect.void)
      assert.strictEqual(yield* latch.count, 1)
      yield* Effect.andThen(latch.track(Effect.void), Fiber.join(waiter))
    })
  }
})
