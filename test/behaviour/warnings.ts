/** A wait that may never end, but that cannot be failed either, says why after ten seconds. */
import { Effect, Fiber } from "effect"
import {
  assertBlocked,
  assertNoLogs,
  assertOneWarning,
  begin,
  failedLabels,
  failOne,
  heldWork,
  park,
  pass,
  ways
} from "../support/helpers.ts"

export const warnings = (backend, test) => {
  const warnsAtTenSeconds = (self, logs, ...parts) =>
    Effect.all([
      pass(self, 9999),
      assertNoLogs(self, logs),
      pass(self, 1),
      assertOneWarning(self, logs, ...parts),
      pass(self, "1 minute"),
      assertOneWarning(self, logs)
    ])
  const staysQuiet = (self, logs) => Effect.andThen(pass(self, "1 minute"), assertNoLogs(self, logs))

  for (const [name, wait] of Object.entries({ wait: (self) => self.wait, waitFor: (self) => self.waitFor("1 hour") })) {
    test(`a latch whose worker died in the first of three jobs warns once, and ${name} stays`, function* ({ logs }) {
      const latch = yield* backend.latch(3)
      const worker = Effect.forEach(["first", "second", "third"], (label) => latch.track(Effect.die("no"), { label }))
      yield* Effect.exit(worker)
      const waiter = yield* park(latch, wait(latch))
      yield* Effect.all([warnsAtTenSeconds(latch, logs, '"first"'), assertBlocked(latch, waiter)])
      yield* Effect.andThen(latch.arrive(2), failedLabels(Fiber.join(waiter)))
    })

    test(`a barrier whose member has left warns once, and ${name} stays`, function* ({ logs }) {
      const barrier = yield* backend.barrier(2)
      const early = yield* barrier.fork(barrier.wait, { label: "early" })
      const other = yield* barrier.fork(Effect.all([barrier.wait, Fiber.join(early), wait(barrier)]), {
        label: "other"
      })
      yield* Effect.all([Fiber.join(early), assertBlocked(barrier, other)])
      yield* Effect.all([warnsAtTenSeconds(barrier, logs, '"early"', "onLeave"), barrier.wait, Fiber.join(other)])
    })
  }

  for (const kind of ["event", "group"]) {
    test(`a failure with only a bare count left warns on every counter: ${kind}`, function* ({ logs }) {
      const self = yield* backend[kind](1)
      yield* Effect.all([park(self), failOne(self, "first"), warnsAtTenSeconds(self, logs, '"first"')])
    })
  }

  test("a shutdown barrier, which is meant to wait with nothing open, warns only during a drain", function* ({ logs }) {
    const barrier = yield* backend.shutdown()
    yield* Effect.all([barrier.spawn, park(barrier), failOne(barrier, "first"), staysQuiet(barrier, logs)])
    yield* Effect.andThen(
      park(barrier, barrier.drain({ grace: "1 hour" })),
      warnsAtTenSeconds(barrier, logs, '"first"')
    )
  })

  test("many waiters share one warning", function* ({ logs }) {
    const latch = yield* backend.latch(2)
    yield* Effect.all([failOne(latch, "first"), park(latch), park(latch), park(latch), warnsAtTenSeconds(latch, logs)])
  })

  test("a counter is quiet while work is under way, and warns once that has ended", function* ({ logs }) {
    const [latch, work] = [yield* backend.latch(3), heldWork()]
    const slow = yield* begin(ways.fork, latch, work.run)
    yield* Effect.all([failOne(latch, "first"), park(latch), staysQuiet(latch, logs), work.finish, Fiber.join(slow)])
    yield* Effect.andThen(pass(latch, "10 seconds"), assertOneWarning(latch, logs, '"first"'))
  })

  test("a barrier is quiet while a member is at work", function* ({ logs }) {
    const barrier = yield* backend.barrier(2)
    yield* Effect.all([barrier.track(Effect.void), barrier.fork(Effect.never), park(barrier)])
    yield* staysQuiet(barrier, logs)
  })

  test("a long wait with no such sign is quiet", function* ({ logs }) {
    const [latch, barrier] = [yield* backend.latch(2), yield* backend.barrier(2)]
    yield* Effect.all([latch.track(Effect.void), park(latch), park(barrier, barrier.track(barrier.wait))])
    yield* staysQuiet(latch, logs)
  })

  test("a sign is quiet when nobody waits, or waits any longer", function* ({ logs }) {
    const [latch, barrier] = [yield* backend.latch(2), yield* backend.barrier(2)]
    yield* Effect.all([failOne(latch, "first"), barrier.track(Effect.void), staysQuiet(latch, logs)])
    const waiters = [yield* park(latch), yield* park(barrier)]
    yield* Effect.all([pass(latch, "9 seconds"), Fiber.interruptAll(waiters), staysQuiet(latch, logs)])
  })

  test("a barrier that keeps tripping after a member has left is quiet", function* ({ logs }) {
    const barrier = yield* backend.barrier(2)
    yield* barrier.track(Effect.void)
    for (let round = 0; round < 4; round++) {
      const waiter = yield* park(barrier)
      yield* Effect.all([pass(barrier, "6 seconds"), barrier.wait, Fiber.join(waiter)])
    }
    yield* assertNoLogs(barrier, logs)
  })

  test("a reset, or a report and more work, clears the sign", function* ({ logs }) {
    const [event, barrier, group] = [yield* backend.event(1), yield* backend.barrier(2), yield* backend.group()]
    yield* Effect.all([failOne(event, "first"), event.reset, barrier.track(Effect.void), barrier.reset])
    yield* Effect.all([failOne(group, "first"), failedLabels(group.wait), group.increment])
    yield* Effect.all([park(event), park(barrier), park(group), staysQuiet(event, logs)])
  })
}
