/** A fork whose work runs before `fork` returns. */
import { assert } from "@effect/vitest"
import { Effect, Exit, Fiber, Scope } from "effect"
import { assertInterrupted, defectOf, failedLabels, failsWith, heldWork, pass } from "../support/helpers.ts"

export const startImmediately = (backend, test) => {
  const now = { startImmediately: true }

  test("the work has begun, and is counted, when fork returns", function* () {
    const [group, rest, seen] = [yield* backend.group(), heldWork(), [] as Array<string>]
    const note = (text) => Effect.sync(() => seen.push(text))
    yield* group.fork(Effect.andThen(note("now"), rest.run), now)
    yield* note("returned")
    assert.deepStrictEqual(seen, ["now", "returned"])
    assert.equal(yield* group.count, 1)
    yield* Effect.andThen(rest.finish, group.wait)
  })

  test("work that ends at once is settled, with its failure", function* () {
    const group = yield* backend.group()
    assert.equal(yield* Effect.flatMap(group.fork(Effect.succeed(1), now), Fiber.join), 1)
    yield* group.fork(Effect.fail("no"), { ...now, label: "bad" })
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["bad"])
  })

  test("nothing runs when the checkpoint is refused, or after a cancel", function* () {
    const [barrier, group] = [yield* backend.shutdown(), yield* backend.group(1)]
    let runs = 0
    const work = Effect.sync(() => runs++)
    yield* Effect.andThen(barrier.drain({ grace: 1000 }), group.cancel())
    yield* failsWith("AlreadyShutdown", barrier.fork(work, now))
    yield* Effect.flatMap(group.fork(work, now), assertInterrupted)
    assert.equal(runs, 0)
  })

  test("work that cancels in its first step is interrupted", function* () {
    const group = yield* backend.group()
    yield* Effect.flatMap(group.fork(Effect.andThen(group.cancel(), Effect.never), now), assertInterrupted)
    yield* failsWith("Cancelled", group.wait)
  })

  test("a job that drains in its first step is spared", function* () {
    const barrier = yield* backend.shutdown()
    yield* barrier.background(Effect.never, { label: "stuck" })
    const job = yield* barrier.background(barrier.drain({ grace: "1 second" }), now)
    yield* Effect.andThen(barrier.draining, pass(barrier, "1 second"))
    const { abandoned } = (yield* Fiber.join(job)) as any
    assert.deepStrictEqual(
      abandoned.map(({ label }) => label),
      ["stuck"]
    )
  })

  test("work that interrupts its caller in its first step is still counted when it ends", function* () {
    const [group, scope, rest] = [yield* backend.group(), yield* Effect.scope, heldWork()]
    const caller = Effect.withFiber((fiber) =>
      group.fork(
        Effect.andThen(
          Effect.sync(() => fiber.interruptUnsafe()),
          rest.run
        ),
        { ...now, scope }
      )
    )
    yield* Effect.flatMap(Effect.forkChild(caller), assertInterrupted)
    yield* Effect.andThen(rest.finish, group.wait)
  })

  test("a fork into a closed scope fails its checkpoint", function* () {
    const [group, scope] = [yield* backend.group(), Scope.makeUnsafe()]
    yield* Scope.close(scope, Exit.void)
    yield* group.fork(Effect.void, { ...now, scope, label: "late" })
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["late"])
  })

  test("anything but a boolean is refused", function* () {
    const group = yield* backend.group()
    assert.instanceOf(yield* defectOf(group.fork(Effect.void, { startImmediately: "yes" })), TypeError)
    assert.equal(yield* group.count, 0)
  })
}
