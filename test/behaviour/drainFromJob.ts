/** A job can start the shutdown that it is part of. */
import { assert } from "@effect/vitest"
import { Deferred, Effect, Fiber } from "effect"
import {
  assertBlocked,
  assertInterrupted,
  begin,
  failedLabels,
  heldWork,
  park,
  pass,
  ways
} from "../support/helpers.ts"

export const drainFromJob = (backend, test) => {
  const background = (self, work, label) => self.background(work, { label })
  const drain = (barrier) =>
    Effect.map(barrier.drain({ grace: "1 second" }), ({ abandoned }) => abandoned.map(({ label }) => label))

  for (const [name, way] of Object.entries({ background, ...ways })) {
    test(`a job under ${name} that drains waits for the others only, and a wait waits for it`, function* () {
      const [barrier, other, rest] = [yield* backend.shutdown(), heldWork(), heldWork()]
      yield* barrier.background(other.run)
      const waiter = yield* park(barrier)
      let drained = false
      const draining = Effect.tap(drain(barrier), () => Effect.sync(() => (drained = true)))
      const job = yield* way(barrier, Effect.tap(draining, rest.run), "job")
      yield* Effect.andThen(barrier.draining, assertBlocked(barrier, job))
      assert.isFalse(drained)
      yield* Effect.all([other.finish, rest.started, assertBlocked(barrier, waiter), rest.finish])
      assert.deepStrictEqual(yield* Fiber.join(job), [])
      yield* Fiber.join(waiter)
    })

    test(`a job under ${name} that drains is neither abandoned nor interrupted at the grace`, function* () {
      const barrier = yield* backend.shutdown()
      const stuck = yield* begin(background, barrier, Effect.never, "stuck")
      const job = yield* way(barrier, drain(barrier), "job")
      yield* Effect.andThen(barrier.draining, pass(barrier, "1 second"))
      assert.deepStrictEqual(yield* Fiber.join(job), ["stuck"])
      yield* assertInterrupted(stuck)
    })

    /** Both are running before either drains, since a barrier that has shut down would refuse the second. */
    const twoJobs = Effect.fnUntraced(function* (barrier) {
      const signal = heldWork()
      const job = Effect.andThen(signal.run, drain(barrier))
      const jobs = [yield* begin(way, barrier, job, "a"), yield* begin(way, barrier, job, "b")]
      yield* Effect.andThen(signal.finish, barrier.draining)
      return jobs
    })

    test(`two jobs under ${name} that drain do not wait for each other`, function* () {
      const barrier = yield* backend.shutdown()
      assert.deepStrictEqual(yield* Fiber.joinAll(yield* twoJobs(barrier)), [[], []])
      yield* barrier.wait
    })

    test(`two jobs under ${name} that drain do not abandon or interrupt each other`, function* () {
      const barrier = yield* backend.shutdown()
      yield* barrier.background(Effect.never, { label: "stuck" })
      const jobs = yield* twoJobs(barrier)
      yield* pass(barrier, "1 second")
      assert.deepStrictEqual(yield* Fiber.joinAll(jobs), [["stuck"], ["stuck"]])
    })
  }

  test(
    "a job that drains from inside a track of its own is not waited for at either level",
    function* () {
      const barrier = yield* backend.shutdown()
      assert.deepStrictEqual(yield* Fiber.join(yield* barrier.background(barrier.track(drain(barrier)))), [])
    },
    { keeps: ["fork"] }
  )

  test("a job that drains is told of another job's failure", function* () {
    const barrier = yield* backend.shutdown()
    yield* barrier.background(Effect.fail("no"), { label: "bad" })
    assert.deepStrictEqual(yield* barrier.track(failedLabels(drain(barrier))), ["bad"])
  })

  for (const [name, fork] of Object.entries({ forkChild: Effect.forkChild, forkDetach: Effect.forkDetach })) {
    test(`a job that starts the drain with ${name} and goes on is waited for`, function* () {
      const [barrier, rest, forked] = [yield* backend.shutdown(), heldWork(), Deferred.makeUnsafe<any>()]
      yield* barrier.background(Effect.andThen(Deferred.into(fork(drain(barrier)), forked), rest.run))
      const draining = yield* Deferred.await(forked)
      yield* Effect.all([barrier.draining, assertBlocked(barrier, draining), rest.finish, barrier.wait])
      if (name === "forkDetach") assert.deepStrictEqual(yield* Fiber.join(draining), [])
    })
  }

  test("a job that has given up its drain is waited for again", function* () {
    const [barrier, other, rest] = [yield* backend.shutdown(), heldWork(), heldWork()]
    yield* barrier.background(other.run)
    yield* barrier.background(Effect.andThen(Effect.timeoutOption(drain(barrier), 100), rest.run), { label: "job" })
    yield* Effect.all([barrier.draining, pass(barrier, 100), rest.started, other.finish])
    const outside = yield* park(barrier, drain(barrier))
    yield* pass(barrier, "1 second")
    assert.deepStrictEqual(yield* Fiber.join(outside), ["job"])
  })
}
