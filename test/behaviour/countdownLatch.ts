import { assert } from "@effect/vitest"
import { Cause, Effect, Fiber } from "effect"
import { assertBlocked, defectOf, park } from "../support/helpers.ts"

export const countdownLatch = (backend, test) => {
  test("a latch of 0 is open", function* () {
    const latch = yield* backend.latch(0)
    yield* latch.wait
    assert.strictEqual((yield* latch.snapshot).state, "released")
  })

  test("opens on the last countDown, and further ones do nothing", function* () {
    const latch = yield* backend.latch(2)
    const waiter = yield* park(latch)
    yield* latch.countDown
    yield* assertBlocked(latch, waiter)
    yield* Effect.all([latch.countDown, Fiber.join(waiter), latch.countDown, latch.arrive(3)])
    assert.strictEqual(yield* latch.count, 0)
  })

  test("arrive stops at zero, and arrive(0) does nothing", function* () {
    const latch = yield* backend.latch(5)
    const counts = yield* Effect.forEach([0, 2, 9], (count) => Effect.andThen(latch.arrive(count), latch.count))
    assert.deepStrictEqual(counts, [5, 3, 0])
    yield* latch.wait
  })

  test("counts exactly at the largest count", function* () {
    const latch = yield* backend.latch(Number.MAX_SAFE_INTEGER)
    yield* Effect.all([latch.countDown, latch.countDown])
    assert.strictEqual(yield* latch.count, Number.MAX_SAFE_INTEGER - 2)
  })

  test("a bad count names the operation and the value, and changes nothing", function* () {
    const latch = yield* backend.latch(2)
    assert.match(String(yield* defectOf(latch.arrive(-1))), /^RangeError: CountdownLatch\.arrive: .*got -1$/)
    assert.strictEqual(yield* latch.count, 2)
  })

  test("a checkpoint counts down when it settles, not when it is taken", function* () {
    const latch = yield* backend.latch(2)
    assert.strictEqual(yield* latch.track(latch.count), 2)
    assert.strictEqual(yield* latch.count, 1)
  })

  test("an open latch takes checkpoints, and their failures do not change its outcome", function* () {
    const latch = yield* backend.latch(1)
    const early = yield* latch.reserve()
    yield* latch.countDown
    yield* early.fail(Cause.fail("no"))
    assert.strictEqual(yield* Effect.flip(latch.track(Effect.fail("ran"))), "ran")
    yield* latch.wait
  })

  if (backend.inProcess) {
    test("the Unsafe forms count down from callbacks, and throw on a bad count", function* () {
      const latch = yield* backend.latch(4)
      const { arriveUnsafe, countDownUnsafe } = latch
      const waiter = yield* park(latch)
      assert.throws(() => arriveUnsafe(0.5), RangeError, /arriveUnsafe.*0\.5/)
      arriveUnsafe(3)
      assert.strictEqual(yield* latch.count, 1)
      process.nextTick(countDownUnsafe)
      yield* Fiber.join(waiter)
    })
  }
}
