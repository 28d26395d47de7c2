import { assert } from "@effect/vitest"
import { Cause, Effect, Fiber } from "effect"
import {
  assertBlocked,
  assertInterrupted,
  errorOf,
  failsWith,
  heldWork,
  park,
  range,
  reasonOf,
  timeOut
} from "../support/helpers.ts"

export const barrier = (backend, test) => {
  const meet = (self, parties) => Effect.replicateEffect(self.wait, parties, { concurrency: "unbounded" })
  const leaders = (passages) => passages.filter(({ isLeader }) => isLeader).map(({ generation }) => generation)

  test("no party of ten is after the barrier until the last is before it", function* () {
    const self = yield* backend.barrier(10)
    const events: Array<string> = []
    const party = Effect.fnUntraced(function* (index) {
      for (const _ of range(index)) yield* Effect.yieldNow
      events.push("before")
      const passage = yield* self.wait
      events.push("after")
      return passage
    })
    assert.deepStrictEqual(leaders(yield* Effect.forEach(range(10), party, { concurrency: 10 })), [0])
    assert.deepStrictEqual(events, [...Array(10).fill("before"), ...Array(10).fill("after")])
  })

  for (const parties of [0, 1]) {
    test(`with ${parties} parties every wait leads at once`, function* () {
      const self = yield* backend.barrier(parties)
      const passages = yield* Effect.all([self.wait, self.waitFor(0), self.wait])
      assert.deepStrictEqual(
        passages,
        range(3).map((generation) => ({ isLeader: true, generation }))
      )
    })
  }

  test("more users than parties pass in groups", function* () {
    const self = yield* backend.barrier(3)
    const passages = yield* meet(self, 9)
    assert.sameMembers(leaders(passages), [0, 1, 2])
    assert.sameMembers(
      passages.map(({ generation }) => generation),
      [0, 0, 0, 1, 1, 1, 2, 2, 2]
    )
  })

  const rounds = 10_000 * (backend.share ?? 1)

  test(`two parties loop ${rounds.toLocaleString("en")} rounds with one leader each and none skipped`, function* () {
    const self = yield* backend.barrier(2)
    const [a, b] = yield* Effect.replicateEffect(Effect.replicateEffect(self.wait, rounds), 2, { concurrency: 2 })
    const wrong = range(rounds).filter(
      (round) =>
        a[round].generation !== round || b[round].generation !== round || a[round].isLeader === b[round].isLeader
    )
    assert.deepStrictEqual(wrong, [])
  })

  test("a waiter that timed out and waits again is still blocked, and never leads", function* () {
    const self = yield* backend.barrier(2)
    assert.strictEqual((yield* timeOut(self)).remaining, 1)
    assert.deepInclude(yield* self.snapshot, { state: "waiting", remaining: 2, waiters: 0 })
    const waiter = yield* park(self)
    assert.deepStrictEqual(yield* self.wait, { isLeader: true, generation: 0 })
    assert.deepStrictEqual(yield* Fiber.join(waiter), { isLeader: false, generation: 0 })
  })

  test("an interrupted waiter withdraws its arrival", function* () {
    const self = yield* backend.barrier(2)
    yield* Fiber.interrupt(yield* park(self))
    yield* park(self)
    assert.deepInclude(yield* self.snapshot, { remaining: 1, waiters: 1 })
  })

  test("a waiter interrupted after its generation tripped withdraws nothing from the next", function* () {
    const self = yield* backend.barrier(2)
    const waiter = yield* park(self)
    yield* Effect.andThen(self.wait, Fiber.interrupt(waiter))
    assert.strictEqual((yield* self.snapshot).remaining, 2)
  })

  for (const [leaving, leave] of Object.entries({
    interrupted: (self) => Effect.flatMap(park(self), Fiber.interrupt),
    "timed-out": timeOut
  })) {
    test(`with onInterrupt "break", an ${leaving} waiter breaks it`, function* () {
      const self = yield* backend.barrier(3, { onInterrupt: "break" })
      const other = yield* park(self)
      yield* leave(self)
      const { cause } = yield* reasonOf("Broken", Fiber.join(other))
      assert.strictEqual(Cause.hasInterrupts(cause), leaving === "interrupted")
      yield* reasonOf("Broken", self.wait)
    })
  }

  test("a member that dies between rounds breaks it until a reset", function* () {
    const self = yield* backend.barrier(2)
    const between = heldWork()
    yield* self.fork(Effect.andThen(self.wait, between.run), { label: "band 2" })
    yield* self.wait
    const waiter = yield* park(self)
    yield* between.fail("overheated")
    const broken = yield* reasonOf("Broken", Fiber.join(waiter))
    assert.strictEqual(broken.label, "band 2")
    assert.include(Cause.pretty(broken.cause), "overheated")
    yield* reasonOf("Broken", self.wait)
    assert.deepStrictEqual([(yield* self.snapshot).state, yield* self.cancel()], ["failed", false])
    yield* self.reset
    assert.deepStrictEqual(leaders(yield* meet(self, 2)), [1])
  })

  test("a party keeps its passage when the leader dies straight after the trip", function* () {
    const self = yield* backend.barrier(2)
    const waiter = yield* park(self)
    yield* Effect.exit(self.track(Effect.andThen(self.wait, Effect.fail("no"))))
    assert.deepStrictEqual(yield* Fiber.join(waiter), { isLeader: false, generation: 0 })
  })

  test("a member that succeeds changes nothing", function* () {
    const self = yield* backend.barrier(2)
    const during = yield* self.track(self.snapshot, { label: "member" })
    assert.deepStrictEqual([during.remaining, during.pending[0].label], [2, "member"])
    assert.deepInclude(yield* self.snapshot, { state: "waiting", remaining: 2, pending: [] })
  })

  test("reset cancels the two waiters of three, and their failure does not break the next round", function* () {
    const self = yield* backend.barrier(3)
    const waiters = [yield* park(self, self.track(self.wait)), yield* park(self)]
    yield* self.reset
    for (const waiter of waiters) assert.strictEqual((yield* errorOf(waiter))._tag, "Cancelled")
    assert.deepStrictEqual(leaders(yield* meet(self, 3)), [0])
  })

  test("cancel fails waits and interrupts forks until a reset", function* () {
    const self = yield* backend.barrier(2)
    const member = yield* self.fork(Effect.never)
    const waiter = yield* park(self)
    assert.deepStrictEqual([yield* self.cancel("stop"), yield* self.cancel()], [true, false])
    assert.strictEqual((yield* errorOf(waiter)).reason, "stop")
    yield* Effect.all([assertInterrupted(member), failsWith("Cancelled", self.wait), self.reset])
    const next = yield* park(self)
    yield* Effect.all([assertBlocked(self, next), self.wait, Fiber.join(next)])
  })

  test("generation counts the trips without arriving, and goes on after a reset", function* () {
    const self = yield* backend.barrier(2)
    const other = backend.again ? yield* backend.again(self) : self
    const waiter = yield* park(self)
    assert.deepStrictEqual([yield* self.generation, (yield* self.snapshot).remaining], [0, 1])
    yield* Effect.all([self.wait, Fiber.join(waiter), meet(self, 2)])
    assert.deepStrictEqual(yield* Effect.all([self.generation, other.generation]), [2, 2])
    assert.strictEqual(yield* Effect.andThen(self.reset, self.generation), 2)
  })
}
