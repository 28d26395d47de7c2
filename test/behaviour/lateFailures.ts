/** A failure that no wait can report any more is logged. */
import { assert } from "@effect/vitest"
import { Cause, Effect, Fiber } from "effect"
import {
  assertNoLogs,
  assertOneWarning,
  begin,
  catchUp,
  failedLabels,
  failOne,
  failsWith,
  heldWork,
  logsOf,
  park,
  pass,
  ways
} from "../support/helpers.ts"

export const lateFailures = (backend, test) => {
  /** How to make a primitive, and how to make it too late for the work that it has. */
  const endings = {
    "a cancel": [() => backend.group(), (group) => group.cancel()],
    "the latch opened": [() => backend.latch(1), (latch) => latch.countDown],
    "the event was set": [() => backend.event(1), (event) => event.signal(2)],
    "a failFast failure": [() => backend.latch(3, { onFailure: "failFast" }), (latch) => failOne(latch, "first")],
    "a group's reset": [() => backend.group(), (group) => group.reset(0)],
    "an event's reset": [() => backend.event(1), (event) => event.reset],
    "a barrier's reset": [() => backend.barrier(2), (barrier) => barrier.reset],
    "the barrier broke": [() => backend.barrier(2), (barrier) => failOne(barrier, "first")]
  }
  const unforked = Object.fromEntries(Object.entries(ways).filter(([name]) => !name.endsWith("fork")))
  const diesOnTheWayOut = Effect.ensuring(Effect.never, Effect.die(new Error("disk full")))

  for (const [ending, [make, end]] of Object.entries<any>(endings)) {
    for (const [name, way] of Object.entries(unforked)) {
      test(`a failure of ${name} after ${ending} is one warning`, function* ({ logs }) {
        const [self, work] = [yield* make(), heldWork()]
        const fiber = yield* begin(way, self, work.run, "late")
        yield* Effect.all([end(self), work.fail("disk full"), Fiber.await(fiber)])
        yield* assertOneWarning(self, logs, '"late"', "disk full")
      })
    }

    test(`a defect in a fork's finalizer after ${ending} is one warning`, function* ({ logs }) {
      const self = yield* make()
      const fiber = yield* begin(ways.fork, self, diesOnTheWayOut, "late")
      yield* Effect.all([end(self), Fiber.interrupt(fiber), assertOneWarning(self, logs, '"late"', "disk full")])
    })

    test(`a checkpoint that is failed by hand after ${ending} is one warning`, function* ({ logs }) {
      const self = yield* make()
      const checkpoint = yield* self.reserve({ label: "late" })
      yield* Effect.all([end(self), checkpoint.fail(Cause.die("disk full"))])
      yield* assertOneWarning(self, logs, '"late"', "disk full")
    })

    test(`a success or a bare interruption after ${ending} logs nothing`, function* ({ logs }) {
      for (const way of Object.values(ways)) {
        const [self, other, work] = [yield* make(), yield* make(), heldWork()]
        const [stuck, healthy] = [yield* begin(way, self, Effect.never), yield* begin(way, other, work.run)]
        yield* Effect.all([end(self), Fiber.interrupt(stuck), end(other), work.finish, Fiber.await(healthy)])
        yield* assertNoLogs(self, logs)
      }
    })
  }

  test("a defect in the finalizer of a fork that failFast stopped is reported or logged, once", function* ({ logs }) {
    const group = yield* backend.group(0, { onFailure: "failFast" })
    const fiber = yield* begin(ways.fork, group, diesOnTheWayOut, "late")
    yield* Effect.all([failOne(group, "first"), Fiber.await(fiber), catchUp(group)])
    const { message } = yield* failsWith("WaitError", group.wait)
    assert.lengthOf(
      [message, ...logs].filter((text) => text.includes("disk full")),
      1
    )
  })

  test("a stopped fork's defect that comes after the report is logged, and spares the next batch", function* ({
    logs
  }) {
    const group = yield* backend.group(0, { onFailure: "failFast" })
    const [cleanUp, healthy] = [heldWork(), heldWork()]
    const straggler = yield* begin(ways.fork, group, Effect.ensuring(Effect.never, Effect.orDie(cleanUp.run)), "late")
    yield* Effect.all([failOne(group, "first"), failedLabels(group.wait), cleanUp.started, group.fork(healthy.run)])
    yield* Effect.all([cleanUp.fail("disk full"), Fiber.await(straggler), assertOneWarning(group, logs, "disk full")])
    yield* Effect.andThen(healthy.finish, group.wait)
  })

  test("a defect in a finalizer after the grace period is one warning", function* ({ logs }) {
    const barrier = yield* backend.shutdown()
    const background = (self, work, label) => self.background(work, { label })
    yield* begin(background, barrier, diesOnTheWayOut, "late")
    const drain = yield* park(barrier, barrier.drain({ grace: 1000 }))
    yield* Effect.all([pass(barrier, 1000), Fiber.join(drain), assertOneWarning(barrier, logs, '"late"', "disk full")])
  })

  test("the warning goes to the logger of the fiber that ran the work", function* ({ logs }) {
    for (const way of Object.values(ways)) {
      const [latch, work] = [yield* backend.latch(1), heldWork()]
      const worker = Effect.andThen(Effect.flatMap(way(latch, work.run, "late"), Fiber.await), catchUp(latch))
      const logged = yield* Effect.forkChild(logsOf(worker))
      yield* Effect.all([work.started, latch.countDown, work.fail("disk full")])
      yield* Effect.all([assertOneWarning(latch, yield* Fiber.join(logged), "disk full"), assertNoLogs(latch, logs)])
    }
  })

  test("a failure that comes in time is not logged, whether it is reported or ignored", function* ({ logs }) {
    const [group, ignoring] = [yield* backend.group(), yield* backend.group(0, { onFailure: "ignore" })]
    yield* Effect.all([failOne(group, "a"), failOne(group, "b"), failedLabels(group.wait), failOne(ignoring, "c")])
    yield* assertNoLogs(group, logs)
  })

  for (const [ending, end] of Object.entries({
    Broken: (barrier) => failOne(barrier, "first"),
    Cancelled: (barrier) => barrier.cancel(),
    reset: (barrier) => barrier.reset
  })) {
    test(`a barrier's own error that comes back through its members is not logged: ${ending}`, function* ({ logs }) {
      const barrier = yield* backend.barrier(9)
      const members: Array<any> = []
      for (const way of Object.values(ways)) {
        members.push(yield* park(barrier, Effect.flatMap(way(barrier, barrier.wait), Fiber.await)))
      }
      yield* Effect.all([end(barrier), Fiber.awaitAll(members), assertNoLogs(barrier, logs)])
    })
  }

  test("another primitive's error that comes too late is logged", function* ({ logs }) {
    const [latch, other] = [yield* backend.latch(1), yield* backend.latch(1)]
    const fiber = yield* begin(ways.track, latch, other.wait, "late")
    yield* Effect.all([latch.countDown, failOne(other, "upstream", "disk full"), Fiber.await(fiber)])
    yield* assertOneWarning(latch, logs, '"late"', "disk full")
  })

  test("Cancelled has the failures so far, also in its message", function* () {
    for (const self of [yield* backend.latch(3), yield* backend.group(1), yield* backend.shutdown()]) {
      const waiter = yield* park(self)
      yield* Effect.andThen(failOne(self, "early", "disk full"), self.cancel("giving up"))
      for (const wait of [Fiber.join(waiter), self.wait, self.tryWait]) {
        const { failures, message } = yield* failsWith("Cancelled", wait)
        assert.deepStrictEqual(
          failures.map(({ label }) => label),
          ["early"]
        )
        assert.match(message, /giving up.*"early".*disk full/s)
      }
    }
  })

  test("Cancelled has no failures if there were none", function* () {
    for (const self of [yield* backend.latch(1), yield* backend.barrier(2)]) {
      yield* Effect.andThen(self.fork(Effect.never), self.cancel())
      assert.deepStrictEqual((yield* failsWith("Cancelled", self.wait)).failures, [])
    }
  })
}
