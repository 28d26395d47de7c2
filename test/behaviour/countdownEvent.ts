import { assert } from "@effect/vitest"
import { Cause, Effect, Fiber } from "effect"
import {
  assertBlocked,
  defectOf,
  failedLabels,
  failsWith,
  heldWork,
  park,
  pendingLabels,
  range
} from "../support/helpers.ts"

export const countdownEvent = (backend, test) => {
  test("an event of 0 is set and refuses every change, also of 0", function* () {
    const event = yield* backend.event(0)
    yield* event.wait
    let ran = false
    const work = Effect.sync(() => (ran = true))
    const changes = [event.add(1), event.add(0), event.increment, event.signal(1), event.signal(0), event.decrement]
    for (const change of [...changes, event.checkpoint(), event.reserve(), event.track(work), event.fork(work)]) {
      yield* failsWith("AlreadySet", change)
    }
    assert.deepStrictEqual([ran, yield* event.count, yield* pendingLabels(event)], [false, 0, []])
  })

  test("only the signal that reaches zero yields true", function* () {
    const event = yield* backend.event(2)
    yield* Effect.all([event.add(2), event.increment, event.add(0)])
    const results = yield* Effect.all([event.signal(0), event.signal(3), event.decrement, event.decrement])
    assert.deepStrictEqual(results, [false, false, false, true])
    yield* event.wait
  })

  test("too many signals, or too much work, is refused and changes nothing", function* () {
    const event = yield* backend.event(2)
    yield* failsWith("TooManySignals", event.signal(3))
    yield* failsWith("SaturatedCounter", event.add(Number.MAX_SAFE_INTEGER - 1))
    assert.strictEqual(yield* event.count, 2)
    yield* event.add(Number.MAX_SAFE_INTEGER - 2)
    yield* Effect.all([failsWith("SaturatedCounter", event.increment), failsWith("SaturatedCounter", event.reserve())])
    assert.strictEqual(yield* event.count, Number.MAX_SAFE_INTEGER)
  })

  test("a bad count is a defect that names the operation", function* () {
    const event = yield* backend.event(2)
    for (const name of ["add", "signal", "resetToCount"]) {
      assert.include((yield* defectOf(event[name](-1))).message, `CountdownEvent.${name}:`)
    }
    assert.strictEqual(yield* event.count, 2)
  })

  test("reset returns to the initial count, and resetToCount replaces it", function* () {
    const event = yield* backend.event(2)
    const countAfter = (...steps) => Effect.andThen(Effect.all(steps), event.count)
    assert.strictEqual(yield* countAfter(event.signal(2), event.reset), 2)
    assert.strictEqual(yield* countAfter(event.resetToCount(5), event.decrement, event.reset), 5)
  })

  test("waiters stay parked across a reset above zero, and a reset to zero releases them", function* () {
    const event = yield* backend.event(1)
    const waiter = yield* park(event)
    yield* Effect.all([event.reset, event.resetToCount(3), assertBlocked(event, waiter), event.resetToCount(0)])
    yield* Fiber.join(waiter)
  })

  test("checkpoints from before a reset do not count after it", function* () {
    const event = yield* backend.event(1)
    const [a, b] = [yield* event.reserve(), yield* event.reserve()]
    yield* event.reset
    assert.deepStrictEqual(yield* pendingLabels(event), [])
    yield* Effect.all([a.checkIn, b.fail(Cause.fail("stale"))])
    assert.strictEqual(yield* event.count, 1)
    yield* Effect.andThen(event.decrement, event.wait)
  })

  test("a failure and a cancellation last until a reset", function* () {
    const event = yield* backend.event(1)
    yield* Effect.all([Effect.exit(event.track(Effect.fail("no"), { label: "a" })), event.decrement])
    assert.deepStrictEqual([yield* failedLabels(event.wait), yield* failedLabels(event.wait)], [["a"], ["a"]])
    yield* Effect.all([event.reset, event.cancel(), failsWith("Cancelled", event.wait)])
    yield* Effect.all([event.reset, event.decrement, event.wait])
  })

  test("a checkpoint that settles after the event is set does nothing", function* () {
    const event = yield* backend.event(1)
    const checkpoint = yield* event.reserve()
    yield* event.signal(2)
    yield* checkpoint.fail(Cause.fail("late"))
    yield* event.wait
    assert.strictEqual(yield* event.count, 0)
  })

  test("five guards hold an event of 1 open until the last is released", function* () {
    const event = yield* backend.event(1)
    const works = range(5).map(heldWork)
    for (const work of works) yield* Effect.forkChild(Effect.scoped(Effect.andThen(event.guard(), work.run)))
    for (const work of works) yield* work.started
    assert.strictEqual(yield* event.count, 6)
    assert.isFalse(yield* event.decrement)
    const waiter = yield* park(event)
    for (const work of works) yield* Effect.andThen(assertBlocked(event, waiter), work.finish)
    yield* Fiber.join(waiter)
  })
}
