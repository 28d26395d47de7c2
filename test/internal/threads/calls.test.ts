// A supervised fiber stands for a call on a pool. Here the job runs on that fiber, through a handle of its own.
import { assert, describe, it } from "@effect/vitest"
import { Cause, Data, Effect, Fiber } from "effect"
import * as Threads from "effect-barriers/Threads"
import { assertOneWarning, failedLabels, park, pass, reasonOf, withLogs } from "../../support/helpers.ts"

const test = (name, body) =>
  it.effect(name, () => withLogs((logs) => Effect.gen(() => body({ logs }))) as Effect.Effect<void>)

class Declined extends Data.TaggedError("Declined") {}
const workerDied = Effect.fail(new Error("worker exited with code: 1"))
const decline = (self) => self.track(new Declined(), { label: "job" })

const call = Effect.fnUntraced(function* (primitive, job) {
  const handle = yield* Threads.share(primitive)
  const fiber = yield* Effect.forkChild(Effect.flatMap(Threads.attach(structuredClone(handle)), job))
  yield* Threads.supervise(handle, fiber)
  yield* Fiber.await(fiber)
})

const stateOf = (primitive) => Effect.map(primitive.snapshot, ({ state }) => state)

describe("a call that fails", () => {
  for (const [how, job] of Object.entries({
    "with the error of its track": decline,
    "with another error, after its track": (self) => Effect.mapError(decline(self), () => "mapped"),
    "outside a track": () => new Declined()
  })) {
    test(`${how} leaves a ShutdownBarrier with "ignore" open`, function* () {
      const barrier = yield* Threads.shutdownBarrier({ onFailure: "ignore" })
      yield* call(barrier, job)
      yield* barrier.track(Effect.void)
      assert.deepStrictEqual(yield* barrier.drain({ grace: 1 }), { abandoned: [] })
    })

    test(`${how} is one failure, and other work is still awaited`, function* () {
      const group = yield* Threads.waitGroup()
      const other = yield* group.reserve()
      yield* call(group, job)
      const waiter = yield* park(group)
      yield* other.checkIn
      assert.strictEqual((yield* reasonOf("CheckpointFailed", Fiber.join(waiter))).total, 1)
      yield* group.wait
    })
  }

  test("because a drain refused it leaves the drain clean", function* () {
    const barrier = yield* Threads.shutdownBarrier({ whileDraining: "refuse" })
    const running = yield* barrier.reserve()
    const drain = yield* park(barrier, barrier.drain({ grace: "1 minute" }))
    yield* call(barrier, (self) => self.track(Effect.void))
    yield* running.checkIn
    assert.deepStrictEqual(yield* Fiber.join(drain), { abandoned: [] })
  })

  for (const [how, carry] of Object.entries({
    "as it is": (work) => work,
    "cloned and wrapped": (work) => Effect.mapError(work, (error) => new Cause.UnknownError(structuredClone(error))),
    "cloned, as a defect": (work) => Effect.catch(work, (error) => Effect.die(structuredClone(error)))
  })) {
    test(`with the error of its track, ${how}, counts once on a latch that awaits other jobs`, function* () {
      const latch = yield* Threads.countdownLatch(2, { onFailure: "ignore" })
      yield* call(latch, (self) => carry(self.track(Effect.fail(new Error("no such file")))))
      assert.deepInclude(yield* latch.snapshot, { state: "waiting", remaining: 1 })
    })
  }

  test("with the error of its track, and so skips a bare count, has a blocked wait warn", function* ({ logs }) {
    const group = yield* Threads.waitGroup(1, { onFailure: "ignore" })
    yield* call(group, (self) => Effect.andThen(decline(self), self.decrement))
    yield* Effect.all([park(group), pass(group, "10 seconds"), assertOneWarning(group, logs, "without counting")])
  })
})

describe("a call whose worker may have died fails the wait", () => {
  const options = { onFailure: "ignore" } as const
  for (const [count, make] of Object.entries({
    countDown: Threads.countdownLatch(2, options),
    decrement: Threads.waitGroup(1, options),
    done: Effect.tap(Threads.shutdownBarrier(options), (barrier) => barrier.spawn),
    "done that is the last hold": Effect.tap(Threads.shutdownBarrier(options), ({ done, spawn }) =>
      Effect.andThen(spawn, done)
    )
  })) {
    test(`before a ${count}, also after a track that failed`, function* () {
      for (const job of [() => workerDied, (self) => Effect.andThen(Effect.ignore(decline(self)), workerDied)]) {
        const primitive: any = yield* make as any
        yield* call(primitive, job)
        assert.deepStrictEqual(yield* failedLabels(primitive.wait), ["worker"])
      }
    })
  }

  test("before it arrived at a barrier", function* () {
    const barrier = yield* Threads.barrier(2)
    yield* call(barrier, () => workerDied)
    yield* reasonOf("Broken", barrier.wait)
  })

  for (const [how, job] of Object.entries({
    "with a checkpoint open": (self) => Effect.andThen(self.reserve(), decline(self)),
    "with a checkpoint that it has shared": (self) =>
      Effect.andThen(Effect.flatMap(self.reserve(), Threads.share), decline(self)),
    "by a defect": () => Effect.die("lost"),
    "by a timeout": () => Effect.fail(new Cause.TimeoutError()),
    "by an interruption": () => Effect.interrupt
  })) {
    test(`if it ends ${how}`, function* () {
      const barrier = yield* Threads.shutdownBarrier(options)
      yield* call(barrier, job)
      assert.strictEqual(yield* stateOf(barrier), "failed")
    })
  }
})
