/** A cancel or a failFast failure excuses the work that it interrupts, and no other. */
import { assert } from "@effect/vitest"
import { Deferred, Effect, Fiber } from "effect"
import {
  assertInterrupted,
  begin,
  blockedIn,
  catchUp,
  failedLabels,
  failOne,
  failsWith,
  heldWork,
  park,
  reasonOf,
  ways
} from "../support/helpers.ts"

export const stops = (backend, test) => {
  const failFast = () => backend.group(0, { onFailure: "failFast" })

  /** Each stops a group's forks, and leaves the group ready for more. */
  const stoppers = {
    failFast: (group) => Effect.all([failOne(group, "bad"), failedLabels(group.wait)]),
    cancel: (group) => Effect.all([group.cancel(), failsWith("Cancelled", group.wait), group.reset(0)])
  }

  /** Stops a fork, and yields two effects that end with its interruption. */
  const stopLoading = Effect.fnUntraced(function* (group, stop) {
    const [load, config] = [heldWork(), Deferred.makeUnsafe<void, unknown>()]
    const loader = yield* group.fork(Deferred.into(load.run, config))
    yield* Effect.all([load.started, stop(group), assertInterrupted(loader)])
    return [Deferred.await(config), Fiber.join(loader)]
  })

  for (const [cause, stop] of Object.entries(stoppers)) {
    for (const [name, way] of Object.entries(ways)) {
      test(`${name} fails when it receives the interruption of a fork that ${cause} stopped`, function* () {
        const group = yield* failFast()
        for (const receive of yield* stopLoading(group, stop)) {
          yield* Fiber.await(yield* way(group, receive, "next"))
          assert.deepStrictEqual(yield* failedLabels(group.wait), ["next"])
        }
      })
    }

    test(`an interruption by ${cause} fails the work of other primitives that receives it`, function* () {
      for (const receive of yield* stopLoading(yield* failFast(), stop)) {
        const [latch, barrier] = [yield* backend.latch(3), yield* backend.barrier(2)]
        for (const label of ["a", "b", "c"]) yield* latch.fork(receive, { label })
        assert.sameMembers(yield* failedLabels(latch.wait), ["a", "b", "c"])
        yield* barrier.fork(receive, { label: "member" })
        assert.strictEqual((yield* reasonOf("Broken", barrier.wait)).label, "member")
      }
    })

    test(`another primitive's work inside a fork that ${cause} stopped is not done`, function* () {
      const [group, latch, work] = [yield* failFast(), yield* backend.latch(1), heldWork()]
      yield* group.fork(latch.track(work.run, { label: "inner" }))
      yield* Effect.andThen(work.started, stop(group))
      assert.deepStrictEqual(yield* failedLabels(latch.wait), ["inner"])
    })
  }

  for (const [how, block] of Object.entries(blockedIn)) {
    test(`work that a stopped fork tracks ${how}, and that is slow to stop, spares the next batch`, function* () {
      const group = yield* failFast()
      const [work, cleanUp, healthy] = [heldWork(), heldWork(), heldWork()]
      const straggler = yield* group.fork(block(group.track(Effect.ensuring(work.run, Effect.orDie(cleanUp.run)))))
      yield* Effect.all([work.started, stoppers.failFast(group), cleanUp.started])
      const next = yield* group.fork(healthy.run)
      yield* Effect.all([cleanUp.finish, Fiber.await(straggler), catchUp(group), healthy.finish])
      yield* Effect.andThen(group.wait, Fiber.join(next))
    })
  }

  test("work that the stop left running fails when something else interrupts it", function* () {
    const group = yield* failFast()
    const tracked = yield* begin(ways.track, group, Effect.never, "tracked")
    yield* Effect.andThen(stoppers.failFast(group), Fiber.interrupt(tracked))
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["tracked"])
  })

  test("work that a stopped fork had detached fails when something else interrupts it", function* () {
    const group = yield* failFast()
    const [work, detached] = [heldWork(), Deferred.makeUnsafe<any>()]
    const detach = Effect.forkDetach(group.track(work.run, { label: "detached" }))
    const fork = yield* group.fork(Effect.andThen(Deferred.into(detach, detached), Effect.never))
    yield* Effect.all([work.started, stoppers.failFast(group), Fiber.await(fork)])
    yield* Fiber.interrupt(yield* Deferred.await(detached))
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["detached"])
  })

  test("a failure reaches a caller that keeps giving up its wait, wherever the two meet", function* () {
    const group = yield* backend.group()
    for (let delay = 0; delay < 12; delay++) {
      const checkpoint = yield* group.reserve({ label: "job" })
      const waiter = yield* park(group)
      yield* Effect.forkChild(checkpoint.use(Effect.fail("no")))
      for (let turn = 0; turn < delay; turn++) yield* Effect.yieldNow
      yield* Fiber.interrupt(waiter)
      const answered = waiter.pollUnsafe().cause.reasons.some(({ _tag }) => _tag === "Fail")
      if (!answered) assert.deepStrictEqual(yield* failedLabels(group.wait), ["job"], `after ${delay} turns`)
    }
  })
}
