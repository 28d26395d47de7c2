import { assert } from "@effect/vitest"
import { Cause, Clock, Deferred, Effect, Exit, Fiber, Logger, Random } from "effect"
import { TestClock } from "effect/testing"

/** Repeats an effect, giving other fibers and I/O a turn each time, until its result passes the test. */
export const eventually = Effect.fnUntraced(function* (effect, test: (value: any) => boolean) {
  while (true) {
    const value = yield* effect
    if (test(value)) return value
    yield* Effect.yieldNow
  }
})

export const turns = (count = 10) => Effect.replicateEffect(Effect.yieldNow, count, { discard: true })

/** Forks a wait and returns its fiber once it is parked. */
export const park = Effect.fnUntraced(function* (primitive, wait = primitive.wait) {
  const { waiters } = yield* primitive.snapshot
  const fiber = yield* Effect.forkChild(wait as Effect.Effect<any, any>)
  yield* eventually(primitive.snapshot, (snapshot) => snapshot.waiters > waiters || fiber.pollUnsafe() !== undefined)
  yield* assertBlocked(primitive, fiber)
  return fiber
})

/** The snapshots are round trips on a store, so any reply that could wake the fiber has come in. */
export const assertBlocked = Effect.fnUntraced(function* (primitive, fiber) {
  for (let i = 0; i < 3; i++) yield* Effect.andThen(primitive.snapshot, turns(3))
  assert.isUndefined(fiber.pollUnsafe(), "the fiber should still be blocked")
})

export const errorOf = (fiber): Effect.Effect<any, any> => Effect.flip(Fiber.join(fiber))

export const failsWith = Effect.fnUntraced(function* (tag: string, effect) {
  const error: any = yield* Effect.flip(effect)
  assert.strictEqual(error._tag, tag)
  return error
})

export const reasonOf = Effect.fnUntraced(function* (tag: string, effect) {
  const { reason } = yield* failsWith("WaitError", effect)
  assert.strictEqual(reason._tag, tag)
  return reason
})

export const storeFailure = Effect.fnUntraced(function* (tag: string, effect) {
  const error = yield* failsWith("StoreError", effect)
  assert.strictEqual(error.reason._tag, tag, error.message)
  return error
})

export const failedLabels = (effect) =>
  Effect.map(reasonOf("CheckpointFailed", effect), ({ failures }) => failures.map(({ label }) => label))

export const pendingLabels = (primitive) =>
  Effect.map(primitive.snapshot, ({ pending }: any) => pending.map(({ label }) => label))

export const defectOf = Effect.fnUntraced(function* (effect) {
  const exit = yield* Effect.exit(effect)
  assert.isTrue(Exit.hasDies(exit), "expected a defect")
  return Cause.squash((exit as any).cause) as Error
})

export const assertInterrupted = (fiber) =>
  Effect.map(Fiber.await(fiber), (exit) => assert.isTrue(Exit.hasInterrupts(exit), "expected an interruption"))

/** Parks a `waitFor`, lets its time pass, and returns the `WaitTimeout`. */
export const timeOut = Effect.fnUntraced(function* (primitive, waitable = primitive) {
  const fiber = yield* park(primitive, waitable.waitFor("1 second"))
  yield* TestClock.adjust("1 second")
  return yield* failsWith("WaitTimeout", Fiber.join(fiber))
})

/** Work that has to be let go: `started` completes when it runs, and `finish` ends it. */
export const heldWork = () => {
  const started = Deferred.makeUnsafe<void>()
  const end = Deferred.makeUnsafe<void, unknown>()
  return {
    run: Effect.andThen(Deferred.succeed(started, undefined), Deferred.await(end)),
    started: Deferred.await(started),
    finish: Deferred.succeed(end, undefined),
    fail: (error) => Deferred.fail(end, error)
  }
}

/** Runs an effect and returns the lines it logged. */
export const logsOf = Effect.fnUntraced(function* (effect) {
  const lines: Array<string> = []
  const logger = Logger.make(({ logLevel, message }) => {
    lines.push(`${logLevel}: ${[message].flat().join(" ")}`)
  })
  yield* Effect.provide(effect, Logger.layer([logger]))
  return lines
})

export const range = (length: number) => Array.from({ length }, (_, index) => index)

/** A clock for one fiber, whose sleeps all end when `ring` is called. */
export const alarmClock = () => {
  const alarm = Deferred.makeUnsafe<void>()
  const clock = {
    currentTimeMillisUnsafe: () => 0,
    currentTimeNanosUnsafe: () => 0n,
    monotonicTimeNanosUnsafe: () => 0n,
    currentTimeMillis: Effect.succeed(0),
    currentTimeNanos: Effect.succeed(0n),
    monotonicTimeNanos: Effect.succeed(0n),
    sleep: () => Deferred.await(alarm)
  }
  return { provide: Effect.provideService(Clock.Clock, clock), ring: () => void Deferred.doneUnsafe(alarm, Exit.void) }
}

/** Seeded numbers from 0 up to a bound. */
export const seeded = (seed: number) => {
  const next = Effect.runSync(
    Random.withSeed(
      Random.Random.useSync((random) => random),
      seed
    )
  )
  return (bound: number) => Math.floor(next.nextDoubleUnsafe() * bound)
}
