import { assert } from "@effect/vitest"
import { Cause, Effect, Fiber } from "effect"
import {
  assertBlocked,
  assertInterrupted,
  defectOf,
  failedLabels,
  failOne,
  failsWith,
  heldWork,
  park,
  pendingLabels
} from "../support/helpers.ts"

export const waitGroup = (backend, test) => {
  test("a decrement at zero does nothing and leaves no debt", function* () {
    const group = yield* backend.group()
    yield* Effect.all([group.wait, group.decrement, group.tick, group.increment])
    assert.strictEqual(yield* group.count, 1)
  })

  for (const [name, rearm] of Object.entries({
    increment: (group) => group.increment,
    "add(1)": (group) => group.add(1),
    "reset(1)": (group) => group.reset(1)
  })) {
    test(`after zero, ${name} makes wait block again`, function* () {
      const group = yield* backend.group(1)
      yield* Effect.all([group.decrement, group.wait, rearm(group)])
      const waiter = yield* park(group)
      yield* Effect.andThen(group.tick, Fiber.join(waiter))
    })
  }

  test("even a brief zero releases those already waiting", function* () {
    const group = yield* backend.group(1)
    const waiter = yield* park(group)
    yield* Effect.all([group.decrement, group.increment], { concurrency: 2 })
    yield* Fiber.join(waiter)
    assert.strictEqual(yield* group.count, 1)
  })

  test("waiters stay parked across a reset above zero, and reset(0) releases them", function* () {
    const group = yield* backend.group(1)
    const waiter = yield* park(group)
    yield* Effect.all([group.reset(2), assertBlocked(group, waiter), group.reset(0), Fiber.join(waiter)])
  })

  test("checkpoints from before a reset do not count after it", function* () {
    const group = yield* backend.group()
    const stale = yield* group.reserve({ label: "stale" })
    yield* group.reset(0)
    const fresh = yield* group.reserve({ label: "fresh" })
    yield* stale.fail(Cause.fail("no"))
    assert.deepStrictEqual([yield* group.count, yield* pendingLabels(group)], [1, ["fresh"]])
    yield* Effect.andThen(fresh.checkIn, group.wait)
  })

  test("an early failure survives zero and more work, until a wait has reported it", function* () {
    const group = yield* backend.group()
    yield* Effect.all([failOne(group, "early"), group.track(Effect.void), failOne(group, "late")])
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["early", "late"])
    yield* group.wait
    yield* failOne(group, "next")
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["next"])
  })

  test("every waiter that was parked gets the failure", function* () {
    const group = yield* backend.group()
    const checkpoint = yield* group.reserve({ label: "a" })
    const waiters = [yield* park(group), yield* park(group)]
    yield* checkpoint.fail(Cause.fail("no"))
    for (const waiter of waiters) assert.deepStrictEqual(yield* failedLabels(Fiber.join(waiter)), ["a"])
  })

  test("two waits that begin before the work fails both get the failure", function* () {
    const group = yield* backend.group()
    yield* group.fork(Effect.fail("no"), { label: "a" })
    assert.deepStrictEqual(yield* Effect.replicateEffect(failedLabels(group.wait), 2, { concurrency: 2 }), [
      ["a"],
      ["a"]
    ])
  })

  test("a reset drops failures and a cancellation", function* () {
    const group = yield* backend.group(1)
    yield* Effect.all([failOne(group, "a"), group.cancel(), group.decrement, failsWith("Cancelled", group.wait)])
    yield* Effect.andThen(group.reset(0), group.wait)
  })

  test("failFast stops new forks until the failure is reported, and then the group works again", function* () {
    const group = yield* backend.group(0, { onFailure: "failFast" })
    const running = yield* group.fork(Effect.never, { label: "running" })
    yield* failOne(group, "bad")
    yield* assertInterrupted(yield* group.fork(Effect.never, { label: "late" }))
    yield* assertInterrupted(running)
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["bad"])
    assert.strictEqual(yield* Fiber.join(yield* group.fork(Effect.succeed(1))), 1)
    yield* group.wait
  })

  test("a bad count, or one past the maximum, is a RangeError and changes nothing", function* () {
    const group = yield* backend.group(Number.MAX_SAFE_INTEGER)
    for (const change of [group.add(-1), group.reset(NaN), group.increment, group.reserve()]) {
      assert.instanceOf(yield* defectOf(change), RangeError)
    }
    assert.strictEqual(yield* group.count, Number.MAX_SAFE_INTEGER)
  })

  if (backend.inProcess) {
    for (const [name, wait] of Object.entries({
      wait: (group) => group.wait,
      waitFor: (group) => group.waitFor("1 second")
    })) {
      test(`${name} covers work that was forked on the line before`, function* () {
        const group = yield* backend.group()
        const work = heldWork()
        const caller = yield* park(
          group,
          Effect.all([Effect.forkChild(group.track(Effect.void)), Effect.forkChild(group.track(work.run)), wait(group)])
        )
        yield* Effect.andThen(work.finish, Fiber.join(caller))
      })
    }

    test("failFast does not list a checkpoint inside an interrupted fork, however late it settles", function* () {
      const group = yield* backend.group(0, { onFailure: "failFast" })
      const [work, cleanUp] = [heldWork(), heldWork()]
      const straggler = yield* group.fork(group.track(Effect.ensuring(work.run, Effect.orDie(cleanUp.run))))
      yield* Effect.all([work.started, failOne(group, "bad"), failedLabels(group.wait)])
      const next = yield* group.fork(Effect.andThen(Fiber.await(straggler), Effect.succeed("healthy")))
      yield* Effect.andThen(cleanUp.finish, group.wait)
      assert.strictEqual(yield* Fiber.join(next), "healthy")
    })

    test("a failure outlives a waiter that is interrupted before it wakes", function* () {
      const group = yield* backend.group()
      const checkpoint = yield* group.reserve({ label: "a" })
      const waiter = yield* park(group)
      yield* Effect.andThen(checkpoint.fail(Cause.fail("no")), Fiber.interrupt(waiter))
      assert.deepStrictEqual(yield* failedLabels(group.wait), ["a"])
    })

    test("the Unsafe forms count from callbacks", function* () {
      const group = yield* backend.group()
      const { decrementUnsafe, incrementUnsafe } = group
      decrementUnsafe()
      incrementUnsafe()
      const waiter = yield* park(group)
      process.nextTick(decrementUnsafe)
      yield* Effect.andThen(Fiber.join(waiter), group.reset(Number.MAX_SAFE_INTEGER))
      assert.throws(incrementUnsafe, RangeError)
    })
  }
}
