/** Which of a barrier's members are missing, and what it means when one leaves. */
import { assert } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import {
  assertBlocked,
  assertNoLogs,
  begin,
  eventually,
  heldWork,
  park,
  pass,
  pendingLabels,
  range,
  reasonOf,
  timeOut,
  ways
} from "../support/helpers.ts"

export const members = (backend, test) => {
  const arrivals = (barrier, remaining) => eventually(barrier.snapshot, (now) => now.remaining === remaining)
  const leaver = (wait) => Effect.map(reasonOf("Broken", wait), ({ label }) => label)
  const strict = (parties) => backend.barrier(parties, { onLeave: "break" })

  for (const [name, way] of Object.entries(ways)) {
    for (const [how, wait] of Object.entries({
      wait: (barrier) => barrier.wait,
      waitFor: (barrier) => barrier.waitFor("1 hour"),
      "a wait with a timeout": (barrier) => Effect.timeout(barrier.wait, "1 hour")
    })) {
      test(`pending leaves out ${name} while it is in ${how}`, function* () {
        const [barrier, rest] = [yield* backend.barrier(3), heldWork()]
        yield* begin(way, barrier, Effect.andThen(wait(barrier), rest.run), "waiting")
        yield* Effect.andThen(begin(way, barrier, Effect.never, "stuck"), arrivals(barrier, 2))
        assert.deepStrictEqual(yield* pendingLabels(barrier), ["stuck"])
        const { message, pending } = yield* timeOut(barrier)
        assert.deepStrictEqual(
          pending.map(({ label }) => label),
          ["stuck"]
        )
        assert.notInclude(message, '"waiting"')

        yield* Effect.andThen(Effect.all([barrier.wait, barrier.wait], { concurrency: 2 }), rest.started)
        assert.deepStrictEqual(yield* pendingLabels(barrier), ["waiting", "stuck"])
      })
    }

    test(`with onLeave "break", the end of ${name} fails parked and later waits until a reset`, function* () {
      const [barrier, work] = [yield* strict(3), heldWork()]
      yield* begin(way, barrier, work.run, "early")
      const waiters = [yield* park(barrier), yield* park(barrier, barrier.waitFor("1 hour"))]
      yield* work.finish
      for (const wait of [...waiters.map(Fiber.join), barrier.wait, barrier.waitFor(0)]) {
        assert.strictEqual(yield* leaver(wait), "early")
      }
      yield* Effect.all([barrier.reset, park(barrier), park(barrier), barrier.wait])
    })
  }

  test("a member's own timeout names only the stuck one, and it is then missing itself", function* () {
    const barrier = yield* backend.barrier(2)
    const rest = heldWork()
    yield* barrier.fork(Effect.never, { label: "stuck" })
    const member = yield* barrier.fork(Effect.tap(Effect.flip(barrier.waitFor(1000)), rest.run), { label: "waiting" })
    yield* Effect.all([arrivals(barrier, 1), pass(barrier, 1000), rest.started])
    assert.deepStrictEqual(yield* pendingLabels(barrier), ["stuck", "waiting"])
    const { pending } = yield* Effect.andThen(rest.finish, Fiber.join(member))
    assert.deepStrictEqual(
      pending.map(({ label }) => label),
      ["stuck"]
    )
  })

  test("a member that waits on another barrier is still missing", function* () {
    const [barrier, other] = [yield* backend.barrier(2), yield* backend.barrier(2)]
    yield* park(other, barrier.track(other.wait, { label: "elsewhere" }))
    assert.deepStrictEqual(yield* pendingLabels(barrier), ["elsewhere"])
  })

  test("pending finds the stuck member behind more waiting ones than it lists", function* () {
    const barrier = yield* backend.barrier(121)
    for (const index of range(120)) yield* barrier.fork(barrier.wait, { label: `member ${index}` })
    yield* Effect.andThen(barrier.fork(Effect.never, { label: "stuck" }), arrivals(barrier, 1))
    assert.deepStrictEqual(yield* pendingLabels(barrier), ["stuck"])
  })

  test('with onLeave "break", a member that waits once more than the other is told who left', function* () {
    const barrier = yield* strict(2)
    const early = yield* barrier.fork(barrier.wait, { label: "early" })
    const late = yield* barrier.fork(Effect.andThen(barrier.wait, barrier.wait), { label: "late" })
    assert.strictEqual((yield* Fiber.join(early)).generation, 0)
    const { label, message } = yield* reasonOf("Broken", Fiber.join(late))
    assert.deepStrictEqual([label, message.includes('"early"')], ["early", true])
    assert.strictEqual(yield* leaver(barrier.wait), "early")
  })

  test('with onLeave "break", a crew that does the same number of rounds sees no error', function* ({ logs }) {
    const barrier = yield* strict(Object.keys(ways).length)
    const rounds = Effect.replicateEffect(barrier.wait, 5)
    yield* Fiber.joinAll(yield* Effect.forEach(Object.values(ways), (way) => way(barrier, rounds)))
    yield* assertNoLogs(barrier, logs)
    assert.deepInclude(yield* barrier.snapshot, { state: "waiting", remaining: Object.keys(ways).length, pending: [] })
  })

  test('with onLeave "break", a wait that need not suspend still passes', function* () {
    const barrier = yield* strict(1)
    yield* barrier.track(barrier.wait)
    assert.deepStrictEqual(yield* barrier.wait, { isLeader: true, generation: 1 })
  })

  test('with onLeave "break", a member from before a reset leaves unnoticed', function* () {
    const barrier = yield* strict(2)
    const stale = yield* barrier.reserve()
    const waiter = yield* Effect.andThen(barrier.reset, park(barrier))
    yield* Effect.all([stale.checkIn, assertBlocked(barrier, waiter), barrier.wait, Fiber.join(waiter)])
  })

  test("by default another party can take the place of a member that left", function* () {
    for (const options of [undefined, { onLeave: "continue" }]) {
      const barrier = yield* backend.barrier(2, options)
      const waiter = yield* park(barrier)
      yield* Effect.all([barrier.track(Effect.void), assertBlocked(barrier, waiter), barrier.wait, Fiber.join(waiter)])
    }
  })

  if (backend.again !== undefined) {
    test('with onLeave "break", a member that leaves through one handle fails a wait on another', function* () {
      const barrier = yield* strict(2)
      const other = yield* backend.again(barrier)
      const waiter = yield* park(barrier)
      yield* other.track(Effect.void, { label: "early" })
      assert.deepStrictEqual([yield* leaver(Fiber.join(waiter)), yield* leaver(other.wait)], ["early", "early"])
    })
  }
}
