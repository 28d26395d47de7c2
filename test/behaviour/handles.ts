/** A group's failure stands for each handle until that handle has been given it. */
import { assert } from "@effect/vitest"
import { Cause, Effect, Fiber, Result } from "effect"
import { begin, failedLabels, failOne, park, ways } from "../support/helpers.ts"

export const handles = (backend, test) => {
  const stateOf = (group) => Effect.map(group.snapshot, ({ state }) => state)

  test("a handle that was given the failure starts clean, and looking does not give it", function* () {
    const group = yield* backend.group()
    yield* Effect.all([failOne(group, "a"), failedLabels(group.tryWait)])
    assert.strictEqual(yield* stateOf(group), "failed")
    yield* Effect.all([failedLabels(group.wait), group.wait, group.waitFor(0)])
    assert.deepStrictEqual([yield* stateOf(group), Result.isSuccess(yield* group.tryWait)], ["released", true])
  })

  if (backend.again === undefined) return

  /** A group whose failure one handle has been given. A store hears of that with the handle's next call. */
  const reported = Effect.fnUntraced(function* (options?) {
    const group = yield* backend.group(0, options)
    const other = yield* backend.again(group)
    yield* Effect.all([failOne(group, "a"), failedLabels(group.wait), group.count])
    return [group, other]
  })

  for (const onFailure of ["collect", "failFast"]) {
    for (const [name, wait] of Object.entries({ wait: (one) => one.wait, waitFor: (one) => one.waitFor(0) })) {
      test(`${name} gives an earlier and a later handle the failure once each (${onFailure})`, function* () {
        const [group, earlier] = yield* reported({ onFailure })
        for (const other of [earlier, yield* backend.again(group)]) {
          assert.deepStrictEqual([yield* stateOf(other), yield* failedLabels(other.tryWait)], ["failed", ["a"]])
          assert.deepStrictEqual(yield* failedLabels(wait(other)), ["a"])
          yield* Effect.all([wait(other), wait(group)])
          assert.deepStrictEqual([yield* stateOf(other), yield* stateOf(group)], ["released", "released"])
        }
      })
    }
  }

  for (const [name, goOn] of Object.entries({
    track: (one) => one.track(Effect.void),
    fork: (one) => Effect.flatMap(one.fork(Effect.void), Fiber.join),
    increment: (one) => Effect.andThen(one.increment, one.decrement),
    reset: (one) => one.reset(0)
  })) {
    test(`${name} on any handle after a report ends the failure for all`, function* () {
      for (const index of [0, 1]) {
        const pair = yield* reported()
        yield* goOn(pair[index])
        for (const one of [...pair, yield* backend.again(pair[0])]) yield* one.wait
      }
    })
  }

  test("work that is added before any report ends the failure for nobody", function* () {
    const group = yield* backend.group()
    const other = yield* backend.again(group)
    yield* Effect.all([failOne(group, "a"), failedLabels(group.tryWait), other.track(Effect.void)])
    for (const one of [group, other]) assert.deepStrictEqual(yield* failedLabels(one.wait), ["a"])
  })

  test("the next batch's failure reaches every handle, without the last one's", function* () {
    const pair = yield* reported()
    yield* failOne(pair[0], "b")
    for (const one of pair) assert.deepStrictEqual(yield* failedLabels(one.wait), ["b"])
  })

  test("waiters on two handles both get the failure, and both then start clean", function* () {
    const group = yield* backend.group()
    const other = yield* backend.again(group)
    const checkpoint = yield* group.reserve({ label: "a" })
    const waiters = [yield* park(group), yield* park(other)]
    yield* checkpoint.fail(Cause.fail("no"))
    for (const waiter of waiters) assert.deepStrictEqual(yield* failedLabels(Fiber.join(waiter)), ["a"])
    yield* Effect.all([group.wait, other.wait])
  })

  test("a failure after a report is not ended by the work that is added next", function* () {
    const group = yield* backend.group(0, { onFailure: "failFast" })
    const other = yield* backend.again(group)
    const slow = yield* begin(ways.track, group, Effect.never, "slow")
    yield* Effect.all([failOne(group, "a"), failedLabels(group.wait), group.count, Fiber.interrupt(slow)])
    yield* other.track(Effect.void)
    for (const one of [group, other]) assert.include(yield* failedLabels(one.wait), "slow")
  })
}
