/** Work runs under a checkpoint as it would without one. */
import { assert } from "@effect/vitest"
import { Cause, Effect, Exit, Fiber } from "effect"
import { assertBlocked, assertInterrupted, begin, heldWork, range, reasonOf, ways } from "../support/helpers.ts"

export const work = (backend, test) => {
  for (const [name, way] of Object.entries(ways)) {
    test(`${name}, interrupted, keeps a finalizer's defect in its exit and in the failure`, function* () {
      const [group, defect] = [yield* backend.group(), new Error("disk full")]
      const fiber = yield* begin(way, group, Effect.ensuring(Effect.never, Effect.die(defect)))
      yield* Fiber.interrupt(fiber)
      const { reasons } = fiber.pollUnsafe().cause
      assert.deepStrictEqual(
        reasons.filter(Cause.isDieReason).map((reason) => reason.defect),
        [defect]
      )
      assert.include((yield* reasonOf("CheckpointFailed", group.wait)).message, "disk full")
    })
  }

  test(
    "work that restores interruptibility inside track can be interrupted",
    function* () {
      const [group, job] = [yield* backend.group(), heldWork()]
      const fiber = yield* Effect.forkChild(Effect.uninterruptibleMask((restore) => group.track(restore(job.run))))
      yield* Effect.all([job.started, Fiber.interrupt(fiber), assertInterrupted(fiber)])
      yield* reasonOf("CheckpointFailed", group.wait)
    },
    { keeps: ["fork"] }
  )

  test(
    "work that is tracked in an uninterruptible region runs to its end",
    function* () {
      const [group, job] = [yield* backend.group(), heldWork()]
      const fiber = yield* Effect.forkChild(Effect.uninterruptible(group.track(job.run)))
      yield* job.started
      yield* Effect.forkChild(Fiber.interrupt(fiber))
      yield* Effect.all([assertBlocked(group, fiber), job.finish, group.wait])
    },
    { keeps: ["fork"] }
  )

  const depth = 2000 * (backend.share ?? 1)
  const deep = depth.toLocaleString("en")
  const nested = (group, innermost) => range(depth).reduce((inner) => group.track(inner), innermost)

  test(
    `track nested ${deep} deep finishes`,
    function* () {
      const group = yield* backend.group()
      assert.strictEqual(yield* nested(group, group.count), depth)
      yield* group.wait
    },
    { keeps: ["fork"] }
  )

  test(
    `track nested ${deep} deep fails at every level`,
    function* () {
      const group = yield* backend.group()
      assert.strictEqual(yield* Effect.flip(nested(group, Effect.fail("no"))), "no")
      assert.strictEqual((yield* reasonOf("CheckpointFailed", group.wait)).total, depth)
    },
    { keeps: ["fork"] }
  )

  test(
    `track nested ${deep} deep can be interrupted`,
    function* () {
      const [group, job] = [yield* backend.group(), heldWork()]
      const fiber = yield* Effect.forkChild(nested(group, job.run))
      yield* Effect.andThen(job.started, Fiber.interrupt(fiber))
      const exit = yield* Fiber.await(fiber)
      assert.isTrue(Exit.hasInterrupts(exit) && !Exit.hasDies(exit))
      assert.strictEqual((yield* reasonOf("CheckpointFailed", group.wait)).total, depth)
    },
    { keeps: ["fork"] }
  )
}
