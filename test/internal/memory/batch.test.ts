import { assert, describe, it } from "@effect/vitest"
import { Effect, Fiber, Result } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { TestClock } from "effect/testing"
import { assertBlocked, errorOf, park, storeFailure, turns, withLogs } from "../../support/helpers.ts"
import { startScript } from "../../support/processes.ts"
import { batchBehaviour, batchModel } from "../batch/index.ts"
import { listed } from "../batch/operators.ts"
import { consumer, failAttempt, filled, hold, notLast, sealed, stateOf, succeed } from "../batch/tools.ts"

const connect = () =>
  Effect.map(Distributed.Store, (store) => [store, store]).pipe(Effect.provide(Distributed.layerMemory))

batchBehaviour(connect)
batchModel(connect, 150, { hasTestClock: true })

describe("a batch under a TestClock", () => {
  const test = (title, body) =>
    it.effect(
      title,
      () => withLogs(() => Effect.scoped(Effect.gen(body))).pipe(Effect.provide(Distributed.layerMemory)) as any
    )
  const pass = (duration) => Effect.all([turns(), TestClock.adjust(duration), turns()])
  const topic = "topic"

  test("fails 24 hours after the last add, seal or end of an attempt", function* () {
    const batch = yield* filled(["a", "b"])
    const waiter = yield* park(batch)
    for (const activity of [batch.add(["c"]), batch.seal, succeed(batch, "a"), failAttempt(batch, "b", notLast)]) {
      yield* Effect.all([pass("23 hours"), activity])
    }
    yield* Effect.all([pass(24 * 3_600_000 - 1), assertBlocked(batch, waiter), pass(1)])
    assert.strictEqual((yield* errorOf(waiter))._tag, "WaitError")
  })

  test("is noticed by a consumer alone, at its idleLimit", function* () {
    const { all } = yield* consumer(topic)
    yield* Effect.scoped(filled(["a"], { topic, idleLimit: "1 hour" }))
    yield* Effect.all([pass("59 minutes"), succeed({ name: "batch" }, "a"), pass("59 minutes")])
    assert.isEmpty(all)
    yield* pass("1 minute")
    assert.deepInclude(all[0], { state: "failed", succeeded: 1 })
  })

  test("is kept while an attempt runs, however long that takes", function* () {
    const batch = yield* sealed(["a"], { idleLimit: "1 hour" })
    const [attempt, waiter] = [yield* hold(batch, "a"), yield* park(batch)]
    yield* pass("30 days")
    assert.isTrue(Result.isSuccess(yield* attempt.succeed))
    yield* Fiber.join(waiter)
  })

  test("retries a failing step after 200 ms, then twice as long each time up to a minute", function* () {
    const { all } = yield* consumer(topic, () => Effect.fail("no"))
    yield* sealed([], { topic })
    for (let tries = 1; tries < 13; tries++) {
      yield* pass(Math.min(60_000, 100 * 2 ** tries) - 1)
      assert.lengthOf(all, tries)
      yield* pass(1)
      assert.lengthOf(all, tries + 1)
    }
  })

  test("is kept until its step has succeeded and then for a day, after which the name is new", function* () {
    yield* Effect.all([Effect.scoped(sealed([], { topic })), pass("30 days")])
    yield* Effect.all([(yield* consumer(topic)).next, pass("23 hours")])
    assert.strictEqual(yield* stateOf(yield* Batch.open("batch")), "released")
    yield* Effect.all([pass("1 hour"), storeFailure("Missing", Distributed.inspect("batch"))])
    assert.deepStrictEqual([yield* listed(), yield* stateOf(yield* Batch.open("batch"))], [[], "waiting"])
  })

  test("is listed as idle from its last change", function* () {
    const batch = yield* filled(["a", "b"])
    yield* Effect.all([Distributed.waitGroup("group"), pass("1 hour"), succeed(batch, "a"), pass("1 hour")])
    assert.deepStrictEqual(yield* Effect.forEach(["1 hour", "2 hours", "3 hours"], (idleFor) => listed({ idleFor })), [
      ["batch", "group"],
      ["group"],
      []
    ])
  })
})

it("batches do not keep a process alive once their scopes have closed", async () => {
  const { exited } = startScript("test/internal/memory/batchProcess.ts")
  assert.deepStrictEqual(await exited, { code: 0, stdout: "closed\n", stderr: "" })
})
