import { assert } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { RedisError } from "effect/persistence/Redis"
import { heldWork } from "../../support/helpers.ts"
import { storeAt } from "../../support/redis.ts"
import { describeWithRedis, soon, storeTests, useRedis } from "../../support/redisSuite.ts"
import { consumer, filled, jobOf, last, sealed, succeed } from "../batch/tools.ts"
import { actionOf, indexOf, intercepting, topic } from "./interception.ts"

describeWithRedis("when a topic's index has lost an entry", { concurrent: true }, () => {
  const server = useRedis()
  const test = storeTests(server)
  const command = (...args) => Effect.promise(() => server.command(...args))
  const entriesOf = (settings) => command("ZRANGE", indexOf(settings), 0, -1)

  /** The producer's process has ended by then, so it mends nothing. */
  const produceAndLose = (settings, producing) =>
    Effect.andThen(
      Effect.provide(Effect.scoped(producing), storeAt(server.url, settings)),
      command("DEL", indexOf(settings))
    )

  const looks = { inspect: Distributed.inspect("batch"), list: Stream.runCollect(Distributed.list()) }
  for (const [how, look] of Object.entries<any>(looks)) {
    test(`${how} gets the step of an abandoned batch run`, {}, function* ({ settings }) {
      // One call, since on a busy machine the batch could reach its idleLimit between two.
      yield* produceAndLose(settings, Batch.open("batch", { topic, idleLimit: 100 }))
      const steps = yield* consumer(topic)
      yield* Effect.andThen(Effect.sleep(100), look)
      assert.deepInclude(yield* steps.next, { name: "batch", state: "failed" })
    })

    test(`${how} puts back the entry of an open batch`, {}, function* ({ settings }) {
      yield* Effect.andThen(produceAndLose(settings, filled(["a"], { topic })), look)
      assert.deepStrictEqual(yield* entriesOf(settings), ["batch"])
    })
  }

  test("a worker puts back the entry of an open batch", {}, function* ({ settings }) {
    yield* produceAndLose(settings, sealed(["a", "lost"], { topic }))
    yield* succeed({ name: "batch" }, "a")
    assert.deepStrictEqual(yield* entriesOf(settings), ["batch"])
  })

  test("inspect brings forward an entry that has gone back to a later time", {}, function* ({ settings }) {
    yield* produceAndLose(settings, sealed([], { topic }))
    yield* Effect.andThen(command("ZADD", indexOf(settings), Date.now() + 3_600_000, "batch"), looks.inspect)
    assert.deepStrictEqual(yield* command("ZRANGEBYSCORE", indexOf(settings), "-inf", Date.now() + 1), ["batch"])
  })

  test("an operator leaves no entry for a step that succeeds during the look", {}, function* ({ settings }) {
    yield* sealed([], { topic })
    const stall = heldWork()
    const slow = yield* intercepting(server)(settings, (send, call) =>
      actionOf(call) === "mend" ? Effect.andThen(stall.run, send) : send
    )
    const looking = yield* Effect.forkChild(slow(looks.inspect))
    yield* stall.started
    const stepRuns = Effect.andThen(
      consumer(topic),
      soon(entriesOf(settings), ({ length }) => length === 0)
    )
    yield* Effect.all([Effect.scoped(stepRuns), stall.finish, Fiber.join(looking)])
    assert.deepStrictEqual(yield* entriesOf(settings), [])
  })

  const troubles = { refuses: Effect.fail(new RedisError({ cause: new Error("OOM") })), "is silent": Effect.never }
  for (const [trouble, answer] of Object.entries(troubles)) {
    test(`inspect works while the index's node ${trouble}`, {}, function* ({ settings }) {
      yield* filled(["a"], { topic })
      const operator = yield* intercepting(server)(settings, (send, call) => (actionOf(call) ? answer : send))
      assert.deepInclude(yield* operator(looks.inspect), { state: "waiting" })
    })
  }
})

describeWithRedis("a topic's index", () => {
  const server = useRedis()
  const test = storeTests(server)

  const lease = 3_600_000
  test("has a cancelled batch within its attempt's lease, and due once the attempt ends", { lease }, function* (tools) {
    const millisToLook = Effect.map(tools.command("ZSCORE", indexOf(tools.settings), "batch"), (at) => at - Date.now())
    const [batch, work] = [yield* filled(["a"], { topic }), heldWork()]
    const attempt = yield* Effect.forkChild(Batch.run(jobOf(batch, "a"), Effect.uninterruptible(work.run), last))
    yield* Effect.andThen(work.started, batch.cancel())
    assert.isAtMost(yield* millisToLook, lease + 1)
    assert.isAbove(yield* millisToLook, 60_000)
    yield* Effect.andThen(work.finish, Fiber.join(attempt))
    yield* soon(millisToLook, (millis) => millis <= 0)
  })
})
