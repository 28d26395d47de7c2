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

/** The snapshots are round trips on a store, so any reply that was on its way has come in. */
export const catchUp = (primitive) =>
  Effect.replicateEffect(Effect.andThen(primitive.snapshot, turns(3)), 3, { discard: true })

/** Moves the test clock, once the timers that were about to be set are, and lets what they start finish. */
export const pass = (primitive, duration) =>
  Effect.all([catchUp(primitive), TestClock.adjust(duration), catchUp(primitive)], { discard: true })

export const assertBlocked = Effect.fnUntraced(function* (primitive, fiber) {
  yield* catchUp(primitive)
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

/** Runs `use` with a logger of its own, whose lines it can read as they come. */
export const withLogs = (use: (lines: Array<string>) => Effect.Effect<any, any, any>) =>
  Effect.suspend(() => {
    const lines: Array<string> = []
    const logger = Logger.make(({ cause, logLevel, message }) => {
      const causes = cause.reasons.length > 0 ? [Cause.pretty(cause)] : []
      lines.push(`${logLevel}: ${[message, causes].flat().join(" ")}`)
    })
    return Effect.provide(use(lines), Logger.layer([logger]))
  })

/** Runs an effect and returns the lines it logged. */
export const logsOf = (effect) => withLogs((lines) => Effect.as(effect, lines))

/** Waits for a line, then checks that it is the only one, and a warning that has all the parts. */
export const assertOneWarning = Effect.fnUntraced(function* (primitive, lines: Array<string>, ...parts: Array<string>) {
  for (let i = 0; i < 20 && lines.length === 0; i++) yield* catchUp(primitive)
  yield* catchUp(primitive)
  assert.lengthOf(lines, 1, lines.join("\n"))
  assert.match(lines[0], /^Warn: /)
  for (const part of parts) assert.include(lines[0], part)
})

export const assertNoLogs = (primitive, lines: Array<string>) =>
  Effect.map(catchUp(primitive), () => assert.deepStrictEqual(lines, []))

/** Where a primitive whose `track` and `fork` have stand-ins keeps the real one. */
export const original = Symbol()
const real = (self) => self[original] ?? self

/** The ways to run work under a checkpoint. Each yields a fiber that ends once the checkpoint has settled. */
export const ways = {
  fork: (self, work, label?) => real(self).fork(work, { label }),
  "an immediate fork": (self, work, label?) => real(self).fork(work, { label, startImmediately: true }),
  track: (self, work, label?) => Effect.forkChild(real(self).track(work, { label })),
  use: (self, work, label?) => Effect.flatMap(self.reserve({ label }), (one: any) => Effect.forkChild(one.use(work))),
  "a scoped checkpoint": (self, work, label?) =>
    Effect.forkChild(Effect.scoped(Effect.andThen(self.checkpoint({ label }), work)))
}

/** Starts work in one of the `ways`, and yields its fiber once it is running. */
export const begin = Effect.fnUntraced(function* (way, self, work, label?) {
  const started = Deferred.makeUnsafe<void>()
  const fiber = yield* way(self, Effect.andThen(Deferred.succeed(started, undefined), work), label)
  // The Deferred resumes this fiber at once, a step before the work itself begins.
  yield* Effect.andThen(Deferred.await(started), turns(1))
  return fiber
})

export const failOne = (self, label, error: unknown = "no") => Effect.exit(self.track(Effect.fail(error), { label }))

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

/** Ways to be blocked in an effect, here or on a fiber that this one waits for. */
export const blockedIn = {
  directly: (effect) => effect,
  "through a timeout": (effect) => Effect.timeout(effect, "1 day"),
  "through a race": (effect) => Effect.raceFirst(effect, Effect.never),
  "through a fork that it joins": (effect) => Effect.flatMap(Effect.forkChild(effect), Fiber.join)
}

export const assertBrokenByOwnAction = Effect.fnUntraced(function* (wait) {
  const { cause } = yield* reasonOf("Broken", wait)
  assert.include((yield* defectOf(Effect.failCause(cause))).message, "action")
})
