import { assert } from "@effect/vitest"
import { Cause, Effect, Exit, Fiber, Queue, Scope } from "effect"
import { TestClock } from "effect/testing"
import {
  assertBlocked,
  assertInterrupted,
  eventually,
  failedLabels,
  failsWith,
  heldWork,
  logsOf,
  park,
  range,
  reasonOf
} from "../support/helpers.ts"

export const poolBarrier = (backend, test) => {
  const open = Effect.fnUntraced(function* (size, options?) {
    const pool = yield* backend.pool(size, options)
    const scope = yield* Scope.make()
    const round = yield* Scope.provide(pool.activate, scope)
    return { pool, round, close: (exit = Exit.void) => Scope.close(scope, exit) }
  })
  const inRound = (pool, body) => Effect.scoped(Effect.flatMap(pool.activate, body))

  test("runs five rounds of ten on one barrier and a pool of two", function* () {
    const pool = yield* backend.pool(10)
    assert.strictEqual(pool.size, 10)
    const jobs = yield* Queue.unbounded<any>()
    let done = 0
    const job = Effect.andThen(
      Effect.yieldNow,
      Effect.sync(() => done++)
    )
    for (const _ of range(2))
      yield* Effect.forkChild(Effect.forever(Effect.flatMap(Queue.take(jobs), ({ use }) => use(job))))
    for (const index of range(5)) {
      yield* inRound(pool, (round) =>
        Effect.gen(function* () {
          yield* Queue.offerAll(jobs, yield* Effect.replicateEffect(round.reserve(), 10))
          yield* round.wait
          assert.strictEqual(done, 10 * (index + 1))
        })
      )
    }
  })

  test("a barrier of 0 waits and closes at once, and has no checkpoint", function* () {
    const { close, round } = yield* open(0)
    yield* Effect.all([round.wait, failsWith("TooManyCheckpoints", round.reserve()), close()])
  })

  test("activate is refused while a round is open or closing", function* () {
    const { close, pool, round } = yield* open(1)
    const checkpoint = yield* round.reserve()
    yield* failsWith("AlreadyActive", Effect.scoped(pool.activate))
    const closing = yield* Effect.forkChild(close())
    yield* Effect.andThen(assertBlocked(round, closing), failsWith("AlreadyActive", Effect.scoped(pool.activate)))
    yield* Effect.all([checkpoint.checkIn, Fiber.join(closing), Effect.scoped(pool.activate)])
  })

  test("each round starts clean, also after an error, and an old round keeps its outcome", function* () {
    const { close, pool, round } = yield* open(1)
    yield* Effect.all([round.fork(Effect.fail("no"), { label: "a" }), failedLabels(round.wait), close()])
    const next = yield* pool.activate
    assert.deepInclude(yield* next.snapshot, { state: "waiting", remaining: 1, pending: [] })
    assert.isFalse(yield* round.cancel())
    yield* failsWith("TooManyCheckpoints", round.reserve())
    yield* Effect.andThen(next.fork(Effect.void), next.wait)
    assert.deepStrictEqual(yield* failedLabels(round.wait), ["a"])
  })

  test("checkpoint n + 1 is refused and nothing runs", function* () {
    const { round } = yield* open(2)
    const [, held] = yield* Effect.all([round.track(Effect.void), round.reserve()])
    let ran = false
    yield* failsWith("TooManyCheckpoints", round.fork(Effect.sync(() => (ran = true))))
    yield* Effect.andThen(held.checkIn, round.wait)
    assert.isFalse(ran)
  })

  test("too few checkpoints fail the wait when the last open one clears, and that is final", function* () {
    const { round } = yield* open(3)
    const checkpoint = yield* round.reserve()
    const waiter = yield* park(round)
    yield* checkpoint.checkIn
    yield* failsWith("TooManyCheckpoints", round.reserve())
    for (const wait of [Fiber.join(waiter), round.wait]) {
      assert.deepInclude(yield* reasonOf("InsufficientCheckpoints", wait), { expected: 3, issued: 1 })
    }
  })

  test("a wait with nothing issued fails instead of hanging", function* () {
    const { round } = yield* open(2)
    assert.deepInclude(yield* reasonOf("InsufficientCheckpoints", round.wait), { expected: 2, issued: 0 })
  })

  test("checkpoints can be issued one by one while nobody waits", function* () {
    const { round } = yield* open(2)
    const first = yield* round.reserve()
    yield* Fiber.interrupt(yield* park(round))
    yield* Effect.all([first.checkIn, round.tryWait, round.track(Effect.void), round.wait])
  })

  test("a failure wins over too few checkpoints", function* () {
    const { round } = yield* open(2)
    yield* round.fork(Effect.fail("no"), { label: "a" })
    assert.deepStrictEqual(yield* failedLabels(round.wait), ["a"])
  })

  test("closing with success waits for every issued checkpoint, and for those that they issue", function* () {
    const { close, round } = yield* open(3)
    const first = yield* round.reserve()
    const closing = yield* Effect.forkChild(close())
    yield* assertBlocked(round, closing)
    const second = yield* round.reserve()
    yield* Effect.all([first.checkIn, assertBlocked(round, closing), second.checkIn, Fiber.join(closing)])
    yield* failsWith("TooManyCheckpoints", round.reserve())
  })

  test("closing after an early failure still waits for the issued checkpoints", function* () {
    const { close, round } = yield* open(2, { onFailure: "failFast" })
    const [bad, slow] = yield* Effect.replicateEffect(round.reserve(), 2)
    yield* Effect.andThen(bad.fail(Cause.fail("no")), failedLabels(round.wait))
    const closing = yield* Effect.forkChild(close())
    yield* Effect.all([assertBlocked(round, closing), slow.checkIn, Fiber.join(closing)])
  })

  test("closing a cancelled round does not wait for its reserved checkpoints", function* () {
    const { close, round } = yield* open(1)
    yield* Effect.all([round.reserve(), round.cancel(), close(), failsWith("Cancelled", round.wait)])
  })

  test("closing logs the failures that no wait reported, and only those", function* () {
    const pool = yield* backend.pool(1)
    const failing = (round) => round.fork(Effect.fail("no"), { label: "unseen" })
    const [line, ...rest] = yield* logsOf(inRound(pool, failing))
    assert.match(line, /^Warn: .*"unseen"/s)
    assert.deepStrictEqual(rest, [])
    assert.deepStrictEqual(
      yield* logsOf(inRound(pool, (round) => Effect.andThen(failing(round), Effect.exit(round.wait)))),
      []
    )
  })

  for (const [ending, exit] of Object.entries({ "a failure": Exit.fail("no"), "an interruption": Exit.interrupt() })) {
    test(`closing with ${ending} cancels the round, and interrupts and awaits its forks`, function* () {
      const { close, round } = yield* open(2)
      const [work, cleanUp] = [heldWork(), heldWork()]
      const fiber = yield* round.fork(Effect.ensuring(work.run, Effect.orDie(cleanUp.run)))
      yield* Effect.all([work.started, round.reserve()])
      const closing = yield* Effect.forkChild(close(exit as any))
      yield* Effect.all([cleanUp.started, assertBlocked(round, closing), cleanUp.finish, Fiber.join(closing)])
      yield* Effect.all([assertInterrupted(fiber), failsWith("Cancelled", round.wait)])
    })
  }

  test("a timeout ends a closing round, and its stragglers do not count towards the next", function* () {
    const pool = yield* backend.pool(2)
    const outer = yield* backend.group()
    let held: any
    const body = Effect.gen(function* () {
      yield* outer.checkpoint({ label: "outer" })
      const round = yield* pool.activate
      held = { round, straggler: yield* round.reserve(), fiber: yield* round.fork(Effect.never) }
    })
    const timed = yield* Effect.forkChild(Effect.timeout(Effect.scoped(body), "1 second"))
    yield* eventually(Effect.void, () => held !== undefined)
    yield* Effect.andThen(assertBlocked(held.round, timed), TestClock.adjust("1 second"))
    yield* Effect.all([failsWith("TimeoutError", Fiber.join(timed)), assertInterrupted(held.fiber)])
    assert.deepStrictEqual(yield* failedLabels(outer.wait), ["outer"])

    const next = yield* pool.activate
    yield* held.straggler.checkIn
    assert.strictEqual(yield* next.count, 2)
  })

  test("a round inside a finalizer finishes its work, although its fiber is being interrupted", function* () {
    const pool = yield* backend.pool(1)
    const events: Array<string> = []
    const note = (event) =>
      Effect.andThen(
        Effect.yieldNow,
        Effect.sync(() => events.push(event))
      )
    const flush = Effect.orDie(
      Effect.andThen(
        inRound(pool, (round) => round.fork(note("work"))),
        note("after")
      )
    )
    yield* Fiber.interrupt(yield* Effect.forkChild(Effect.ensuring(Effect.never, flush), { startImmediately: true }))
    assert.deepStrictEqual(events, ["work", "after"])
  })

  if (backend.inProcess) {
    for (const [name, last] of Object.entries({
      wait: (round) => round.wait,
      waitFor: (round) => round.waitFor("1 second"),
      closing: () => Effect.void
    })) {
      test(`${name} covers work that was forked on the line before`, function* () {
        const pool = yield* backend.pool(2)
        let done = 0
        const work = Effect.andThen(
          Effect.yieldNow,
          Effect.sync(() => done++)
        )
        yield* inRound(pool, (round) =>
          Effect.andThen(Effect.replicateEffect(Effect.forkChild(round.track(work)), 2), last(round))
        )
        assert.strictEqual(done, 2)
      })
    }
  }
}
