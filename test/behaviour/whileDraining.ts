/** `isDraining`, and who may add work once a drain has begun. */
import { assert } from "@effect/vitest"
import { Deferred, Effect, Exit, Fiber } from "effect"
import {
  assertBlocked,
  begin,
  blockedIn,
  defectOf,
  failsWith,
  heldWork,
  park,
  range,
  ways
} from "../support/helpers.ts"

export const whileDraining = (backend, test) => {
  const refusing = () => backend.shutdown({ whileDraining: "refuse" })
  const drain = (barrier) => barrier.drain({ grace: "1 hour" })
  const jobs = { ...ways, background: (self, work) => self.background(work) }

  /** Each way to add work. It leaves the count as it was. */
  const additions = (barrier, work: Effect.Effect<void> = Effect.void): Array<Effect.Effect<any, any>> => [
    Effect.flatMap(barrier.fork(work), Fiber.join),
    Effect.flatMap(barrier.background(work), Fiber.join),
    barrier.track(work),
    Effect.scoped(barrier.checkpoint()),
    Effect.flatMap(barrier.reserve(), ({ checkIn }) => checkIn),
    Effect.andThen(barrier.spawn, barrier.done)
  ]
  const assertAccepts = (barrier) => Effect.all(additions(barrier))
  const assertRefuses = (barrier) =>
    Effect.forEach(additions(barrier, Effect.die("ran")), (adding) => failsWith("AlreadyShutdown", adding))

  /** Begins a drain that a bare hold keeps from ending. */
  const holdDrain = (barrier) => Effect.andThen(barrier.spawn, park(barrier, drain(barrier)))

  for (const [how, start] of Object.entries<any>({
    "a drain begins": holdDrain,
    "the barrier is cancelled": (barrier) => barrier.cancel(),
    "the last hold is given up": (barrier) => barrier.done,
    "a job fails fast": (barrier) => Effect.exit(barrier.track(Effect.fail("no")))
  })) {
    test(`isDraining turns true, as draining completes, when ${how}`, function* () {
      const barrier = yield* backend.shutdown({ onFailure: "failFast" })
      const other = backend.again ? yield* backend.again(barrier) : barrier
      const draining = yield* Effect.forkChild(barrier.draining)
      yield* assertBlocked(barrier, draining)
      assert.deepStrictEqual([yield* barrier.isDraining, yield* other.isDraining], [false, false])
      yield* start(barrier)
      assert.deepStrictEqual([yield* barrier.isDraining, yield* other.isDraining], [true, true])
      yield* Fiber.join(draining)
    })
  }

  test("the creator's done is no drain", function* () {
    const barrier = yield* refusing()
    yield* Effect.andThen(barrier.reserve(), barrier.done)
    assert.isFalse(yield* barrier.isDraining)
    yield* assertAccepts(barrier)
  })

  test("by default a drain accepts work from outside", function* () {
    for (const options of [undefined, { whileDraining: "accept" }]) {
      const barrier = yield* backend.shutdown(options)
      yield* Effect.andThen(holdDrain(barrier), assertAccepts(barrier))
    }
  })

  test("another value of whileDraining is a defect", function* () {
    assert.include((yield* defectOf(backend.shutdown({ whileDraining: "reject" }))).message, "whileDraining")
  })

  test("a refusing drain turns work from outside away, and that changes nothing", function* () {
    const barrier = yield* refusing()
    yield* assertAccepts(barrier)
    const draining = yield* holdDrain(barrier)
    yield* assertRefuses(barrier)
    assert.deepInclude(yield* barrier.snapshot, { state: "waiting", remaining: 1, pending: [] })
    yield* barrier.done
    assert.deepStrictEqual(yield* Fiber.join(draining), { abandoned: [] })
  })

  test("it goes on refusing after the drain is interrupted", function* () {
    const barrier = yield* refusing()
    yield* Effect.andThen(Fiber.interrupt(yield* holdDrain(barrier)), assertRefuses(barrier))
  })

  for (const [name, way] of Object.entries(jobs)) {
    test(`a job under ${name} can add more, also through a timeout, a race or a fork`, function* () {
      const barrier = yield* refusing()
      const adding = Effect.forEach(Object.values(blockedIn), (through) => through(assertAccepts(barrier)))
      const job = yield* begin(way, barrier, Effect.andThen(barrier.draining, adding))
      assert.deepStrictEqual(yield* drain(barrier), { abandoned: [] })
      yield* Fiber.join(job)
    })

    test(`a fiber left over from a job under ${name} is outside`, function* () {
      const [barrier, signal, leftover] = [yield* refusing(), heldWork(), Deferred.makeUnsafe<any>()]
      const late = Effect.forkDetach(Effect.andThen(signal.run, assertRefuses(barrier)))
      yield* Fiber.join(yield* way(barrier, Deferred.into(late, leftover)))
      yield* Effect.all([holdDrain(barrier), signal.finish, Effect.flatMap(Deferred.await(leftover), Fiber.join)])
    })
  }

  test("a job's job can add more after the first has ended", function* () {
    const [barrier, signal] = [yield* refusing(), heldWork()]
    const child = yield* barrier.track(barrier.background(Effect.andThen(signal.run, assertAccepts(barrier))))
    yield* Effect.all([holdDrain(barrier), signal.finish, Fiber.join(child)])
  })

  test("a fiber left over from an inner job belongs to the outer one while that is open", function* () {
    const [barrier, signal] = [yield* refusing(), heldWork()]
    const inner = barrier.track(Effect.forkDetach(Effect.andThen(signal.run, assertAccepts(barrier))))
    const outer = yield* barrier.background(Effect.flatMap(inner, Fiber.join))
    yield* Effect.all([signal.started, holdDrain(barrier), signal.finish, Fiber.join(outer)])
  })

  test("another barrier's job is outside, unless one of this barrier's runs it", function* () {
    const [barrier, other] = [yield* refusing(), yield* refusing()]
    const job = yield* barrier.reserve()
    yield* Effect.all([holdDrain(barrier), other.track(assertRefuses(barrier))])
    yield* job.use(other.track(assertAccepts(barrier)))
  })

  test("a job cannot add more once the barrier is cancelled", function* () {
    const barrier = yield* refusing()
    yield* barrier.track(Effect.andThen(barrier.cancel(), assertRefuses(barrier)))
  })

  test("work that races the drain is awaited or refused, and none is taken after a refusal", function* () {
    const barrier = yield* refusing()
    const other = backend.again ? yield* backend.again(barrier) : barrier
    yield* barrier.spawn
    const racer = Effect.fnUntraced(function* () {
      for (let taken = 0; ; taken++) {
        const wasDraining = yield* other.isDraining
        if (Exit.isFailure(yield* Effect.exit(other.reserve()))) return taken
        assert.isFalse(wasDraining)
        yield* Effect.yieldNow
      }
    })
    const racers = yield* Effect.forEach(range(4), () => Effect.forkChild(racer()))
    yield* park(barrier, drain(barrier))
    const taken = (yield* Fiber.joinAll(racers)).reduce((sum, each) => sum + each)
    assert.strictEqual(yield* barrier.count, 1 + taken)
  })

  if (backend.again) {
    test("a drain on one handle refuses work on another, but not a job's", function* () {
      const barrier = yield* refusing()
      const other = yield* backend.again(barrier)
      const [here, there] = [yield* barrier.reserve(), yield* other.reserve()]
      yield* Effect.andThen(holdDrain(barrier), assertRefuses(other))
      yield* Effect.andThen(here.use(assertAccepts(other)), there.use(assertAccepts(barrier)))
    })
  }

  if (backend.again && backend.inProcess) {
    test("a shared checkpoint is a job on each thread, until one of them settles it", function* () {
      const barrier = yield* refusing()
      const checkpoint = yield* barrier.reserve()
      yield* holdDrain(barrier)
      const elsewhere = Effect.flatMap(backend.again(checkpoint), (shared: any) =>
        Effect.andThen(
          assertAccepts(barrier),
          Effect.promise(() => Effect.runPromise(shared.use(assertAccepts(barrier))))
        )
      )
      yield* checkpoint.use(Effect.andThen(elsewhere, assertRefuses(barrier)))
    })
  }
}
