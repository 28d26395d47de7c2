import { assert } from "@effect/vitest"
import { Cause, Data, Deferred, Effect, Equal, Exit, Fiber, Scope } from "effect"
import {
  assertBlocked,
  assertInterrupted,
  defectOf,
  eventually,
  failedLabels,
  heldWork,
  logsOf,
  park,
  pendingLabels,
  reasonOf,
  turns
} from "../support/helpers.ts"

export const checkpoints = (backend, test) => {
  test("a scoped checkpoint checks in when its scope closes", function* () {
    const group = yield* backend.group()
    const count = yield* Effect.scoped(Effect.andThen(group.checkpoint(), group.count))
    assert.deepStrictEqual([count, yield* group.count], [1, 0])
    yield* group.wait
  })

  for (const [ending, effect, has] of [
    ["a failure", Effect.fail("no"), Cause.hasFails],
    ["a defect", Effect.die("no"), Cause.hasDies],
    ["an interruption", Effect.interrupt, Cause.hasInterruptsOnly]
  ] as const) {
    test(`checkpoint, track, use and fork each record ${ending}`, function* () {
      const group = yield* backend.group()
      const ways = [
        Effect.scoped(Effect.andThen(group.checkpoint({ label: "checkpoint" }), effect)),
        group.track(effect, { label: "track" }),
        Effect.flatMap(group.reserve({ label: "use" }), ({ use }) => use(effect)),
        Effect.flatMap(group.fork(effect, { label: "fork" }), Fiber.join)
      ]
      for (const way of ways) assert.isTrue(has((yield* Fiber.await(yield* Effect.forkChild(way))).cause))
      const { failures } = yield* reasonOf("CheckpointFailed", group.wait)
      assert.deepStrictEqual(
        failures.map(({ cause, label }) => [label, has(cause)]),
        ["checkpoint", "track", "use", "fork"].map((label) => [label, true])
      )
    })
  }

  test("the message has a tagged error's fields, and says why a fork may have been interrupted", function* () {
    class Declined extends Data.TaggedError("Declined")<{ readonly order: number }> {}
    const group = yield* backend.group()
    yield* Effect.exit(group.track(new Declined({ order: 2 })))
    yield* Fiber.await(yield* Effect.forkChild(group.fork(Effect.never)))
    assert.match((yield* reasonOf("CheckpointFailed", group.wait)).message, /"order":2.*A fork ends with its caller/s)
  })

  test("track, use and fork pass the result through, also when detached", function* () {
    const group = yield* backend.group()
    const { fork, reserve, track } = group
    assert.strictEqual(yield* Effect.succeed(1).pipe(track), 1)
    assert.strictEqual(yield* Effect.succeed(2).pipe((yield* reserve()).use), 2)
    assert.strictEqual(yield* Fiber.join(yield* Effect.succeed(3).pipe(fork)), 3)
    assert.strictEqual(yield* Effect.flip(track(Effect.fail("no"))), "no")
  })

  test("a tracked effect takes a new checkpoint each time it runs", function* () {
    const group = yield* backend.group()
    const work = heldWork()
    const tracked = group.track(work.run)
    const fibers = [yield* Effect.forkChild(tracked), yield* Effect.forkChild(tracked)]
    yield* eventually(group.count, (count) => count === 2)
    yield* Effect.all([work.finish, Fiber.joinAll(fibers)])
    assert.strictEqual(yield* group.count, 0)
  })

  test("the first settlement wins", function* () {
    const latch = yield* backend.latch(3)
    const [a, b] = [yield* latch.reserve({ label: "a" }), yield* latch.reserve({ label: "b" })]
    assert.deepStrictEqual(yield* Effect.all([a.checkIn, a.checkIn, a.fail(Cause.fail("late"))]), [true, false, false])
    assert.deepStrictEqual(yield* Effect.all([b.fail(Cause.fail("no")), b.checkIn]), [true, false])
    assert.strictEqual(yield* latch.count, 1)
    yield* latch.countDown
    assert.deepStrictEqual(yield* failedLabels(latch.wait), ["b"])
  })

  test("a checkpoint that checked in early ignores how its scope ends", function* () {
    const group = yield* backend.group(1)
    const early = Effect.flatMap(group.checkpoint(), (checkpoint: any) => checkpoint.checkIn)
    yield* Effect.exit(Effect.scoped(Effect.andThen(early, Effect.fail("no"))))
    assert.strictEqual(yield* group.count, 1)
    yield* Effect.andThen(group.decrement, group.wait)
  })

  test("a reserved checkpoint outlives the scope and the fiber that took it", function* () {
    const group = yield* backend.group()
    const handed = yield* Deferred.make<any>()
    const taking = Effect.andThen(Deferred.into(group.reserve({ label: "kept" }), handed), Effect.fail("no"))
    yield* Fiber.await(yield* Effect.forkChild(Effect.scoped(taking)))
    assert.deepStrictEqual(yield* pendingLabels(group), ["kept"])
    yield* (yield* Deferred.await(handed)).checkIn
    yield* group.wait
  })

  test("a fork that is interrupted at once still settles", function* () {
    const group = yield* backend.group()
    yield* Fiber.interrupt(yield* group.fork(Effect.never, { label: "stillborn" }))
    assert.strictEqual(yield* group.count, 0)
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["stillborn"])
  })

  test("a fork counts before its fiber starts, and leaves nothing pending if it never suspends", function* () {
    const group = yield* backend.group()
    let ran = false
    yield* group.fork(Effect.sync(() => (ran = true)))
    yield* group.wait
    assert.deepStrictEqual([ran, yield* pendingLabels(group)], [true, []])
  })

  test("a fork is a child of its caller", function* () {
    const group = yield* backend.group()
    yield* assertInterrupted(yield* Fiber.join(yield* Effect.forkChild(group.fork(Effect.never, { label: "child" }))))
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["child"])
  })

  test(
    "what tracked work forks belongs to the caller",
    function* () {
      const group = yield* backend.group()
      const work = heldWork()
      const fork = yield* group.track(group.fork(work.run))
      yield* Effect.all([assertBlocked(group, fork), work.finish, group.wait])
      yield* assertInterrupted(yield* Fiber.join(yield* Effect.forkChild(group.track(Effect.forkChild(Effect.never)))))
    },
    { keeps: ["fork"] }
  )

  test(
    "a fork into a closed scope fails its checkpoint",
    function* () {
      const group = yield* backend.group()
      const scope = yield* Scope.make()
      yield* Scope.close(scope, Exit.void)
      yield* assertInterrupted(yield* group.fork(Effect.void, { scope, label: "late" }))
      assert.deepStrictEqual(yield* failedLabels(group.wait), ["late"])
    },
    { keeps: ["fork"] }
  )

  test("a fork after a cancellation is interrupted before it runs", function* () {
    const latch = yield* backend.latch(1)
    let ran = false
    yield* latch.cancel()
    yield* assertInterrupted(yield* latch.fork(Effect.sync(() => (ran = true))))
    assert.isFalse(ran)
  })

  test("a checkpoint under the parent's scope fails when the child that took it dies", function* () {
    const latch = yield* backend.latch(1)
    yield* Effect.forkChild(Effect.andThen(latch.checkpoint({ label: "child" }), Effect.die("no")))
    assert.deepStrictEqual(yield* failedLabels(latch.wait), ["child"])
  })

  test("a checkpoint taken under a timeout stays open until its scope closes", function* () {
    const group = yield* backend.group()
    const scope = yield* Scope.make()
    yield* Scope.provide(Effect.timeout(group.checkpoint(), "1 second"), scope)
    assert.strictEqual(yield* group.count, 1)
    yield* Scope.close(scope, Exit.void)
    yield* group.wait
  })

  test("one warning says how to fix a worker that forgot Effect.scoped, once only such workers block", function* () {
    const group = yield* backend.group()
    const forgetful = Effect.flatMap(Effect.forkChild(group.checkpoint({ label: "forgetful" })), Fiber.join)
    const work = heldWork()
    yield* group.fork(work.run)
    const quiet = yield* logsOf(Effect.scoped(Effect.andThen(forgetful, Effect.flatMap(park(group), Fiber.interrupt))))
    assert.deepStrictEqual(quiet, [])

    const lines = yield* logsOf(
      Effect.scoped(
        Effect.gen(function* () {
          yield* Effect.all([forgetful, forgetful])
          const waiter = yield* park(group)
          yield* work.finish
          yield* assertBlocked(group, waiter)
          yield* Effect.all([forgetful, park(group)])
        })
      )
    )
    assert.lengthOf(lines, 1)
    assert.match(lines[0], /^Warn: .*"forgetful".*Effect\.scoped/)
  })

  for (const [ending, exit] of [
    ["succeeds", Exit.void],
    ["fails", Exit.fail("no")]
  ] as const) {
    test(`use takes a checkpoint over from a taker that then ${ending}`, function* () {
      const group = yield* backend.group()
      const work = heldWork()
      const handOver = Effect.flatMap(group.checkpoint(), ({ use }) => Effect.forkDetach(use(work.run)))
      yield* Fiber.await(yield* Effect.forkChild(Effect.scoped(Effect.andThen(handOver, exit))))
      const waiter = yield* park(group)
      yield* work.finish
      yield* Fiber.join(waiter)
    })
  }

  test("a use that never starts fails its checkpoint when the scope closes", function* () {
    const group = yield* backend.group()
    yield* Effect.scoped(
      Effect.flatMap(group.checkpoint({ label: "dropped" }), ({ use }) =>
        Effect.flatMap(Effect.forkChild(use(Effect.void)), Fiber.interrupt)
      )
    )
    assert.match((yield* reasonOf("CheckpointFailed", group.wait)).message, /"dropped".*Use reserve/)
  })

  test("checkpoints are equal only to themselves, and print their label", function* () {
    const group = yield* backend.group()
    const [a, b] = [yield* group.reserve({ label: "x" }), yield* group.reserve({ label: "x" })]
    assert.deepStrictEqual([Equal.equals(a, a), Equal.equals(a, b)], [true, false])
    assert.deepStrictEqual(JSON.parse(JSON.stringify(a)), { _id: "Checkpoint", label: "x" })
  })

  test("a bad label, cause, reason or duration is a defect and changes nothing", function* () {
    const group = yield* backend.group()
    const checkpoint = yield* group.reserve()
    assert.match((yield* defectOf(group.fork(Effect.void, { label: 7 }))).message, /label must be a string, got 7/)
    assert.match((yield* defectOf(checkpoint.fail(new Error("no")))).message, /Cause\.fail/)
    assert.match((yield* defectOf(group.cancel({}))).message, /reason must be a string/)
    assert.match((yield* defectOf(group.waitFor("soon"))).message, /soon/)
    assert.deepInclude(yield* group.snapshot, { state: "waiting", remaining: 1, waiters: 0 })
  })

  test("a bad count or option in a constructor is a RangeError", function* () {
    for (const make of [backend.latch, backend.event, backend.group, backend.pool, backend.barrier]) {
      for (const count of [-1, 1.5, NaN, Infinity, 2 ** 53, "3"]) {
        const defect = yield* defectOf(make(count))
        assert.instanceOf(defect, RangeError)
        assert.include(defect.message, String(count))
      }
    }
    assert.match((yield* defectOf(backend.latch(1, { onFailure: "fast" }))).message, /onFailure.*"failFast".*"fast"/)
    assert.match((yield* defectOf(backend.barrier(1, { onInterrupt: "x" }))).message, /onInterrupt.*"break"/)
  })

  if (backend.inProcess) {
    test("settling does not suspend, and the worker continues before the waiters run", function* () {
      const latch = yield* backend.latch(4)
      const [a, b, c, d] = yield* Effect.replicateEffect(latch.reserve(), 4)
      let woke = false
      yield* park(
        latch,
        Effect.ensuring(
          latch.wait,
          Effect.sync(() => (woke = true))
        ).pipe(Effect.ignore)
      )
      const { checkInUnsafe } = d
      const worker = Effect.runFork(Effect.all([a.checkIn, b.fail(Cause.fail("no")), c.use(Effect.void)]))
      assert.isDefined(worker.pollUnsafe())
      assert.deepStrictEqual([checkInUnsafe(), checkInUnsafe(), woke], [true, false, false])
      yield* turns()
      assert.isTrue(woke)
    })
  }
}
