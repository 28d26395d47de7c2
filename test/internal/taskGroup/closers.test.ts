import { assert, describe, it } from "@effect/vitest"
import { Deferred, Effect, Exit, Fiber, Scope } from "effect"
import { ShutdownBarrier } from "effect-barriers"
import { blockedIn, heldWork, logsOf, turns } from "../../support/helpers.ts"
import { makeGroup } from "../../support/tasks.ts"

/** A group with a task whose finalizer is held. `close` closes the group's scope. */
const setUp = Effect.gen(function* () {
  const scope = yield* Scope.make("parallel")
  // With two finalizers, a parallel scope closes the group on a fiber that it cannot interrupt.
  const parallel = Effect.andThen(Scope.addFinalizer(scope, Effect.void), Scope.close(scope, Exit.void))
  const group = yield* Scope.provide(makeGroup(), scope)
  const [other, closed] = [heldWork(), Deferred.makeUnsafe<void>()]
  const andTell = (closing) => Effect.ensuring(closing, Deferred.succeed(closed, undefined))
  yield* group.add(Effect.ensuring(Effect.never, other.run))
  const outlasts = Effect.fnUntraced(function* (...finalizers) {
    for (const finalizer of finalizers) {
      yield* Effect.andThen(finalizer.started, turns())
      assert.isFalse(yield* Deferred.isDone(closed), "the close returned early")
      yield* finalizer.finish
    }
    yield* Deferred.await(closed)
  })
  const close = andTell(Scope.close(scope, Exit.void))
  return { group, other, outlasts, close, closeInParallel: andTell(parallel), jobs: ShutdownBarrier.makeUnsafe() }
})

const quietly = (body) => () => logsOf(Effect.gen(body))

describe("a close that a task hands to background", () => {
  const rests = {
    "has ended": () => Effect.void,
    "is in a finalizer of its scope": (finalizer) => Effect.addFinalizer(() => finalizer.run),
    "runs on": (finalizer) => Effect.ensuring(Effect.never, finalizer.run)
  }

  for (const [state, rest] of Object.entries(rests)) {
    for (const how of ["close", "closeInParallel"]) {
      it.effect(
        `awaits every task when that task ${state} (${how})`,
        quietly(function* () {
          const { group, jobs, other, outlasts, [how]: close }: any = yield* setUp
          const own = heldWork()
          const hasEnded = state === "has ended"
          yield* group.add(Effect.andThen(jobs.background(close), rest(own)))
          yield* hasEnded ? outlasts(other) : outlasts(other, own)
        })
      )
    }
  }

  it.effect(
    "does not hang if the task interrupts it",
    quietly(function* () {
      const { close, group, jobs, other, outlasts } = yield* setUp
      yield* group.add(Effect.andThen(Effect.acquireRelease(jobs.background(close), Fiber.interrupt), Effect.never))
      yield* outlasts(other)
    })
  )
})

it.effect(
  "a close from a detached fiber with a scope of its own awaits the other tasks",
  quietly(function* () {
    const { close, group, other, outlasts } = yield* setUp
    yield* group.add(Effect.forkDetach(Effect.scoped(close)))
    yield* outlasts(other)
  })
)

describe("a close that its own task waits for awaits the other tasks, and does not hang", () => {
  const inNestedGroup = (effect) =>
    Effect.flatMap(makeGroup(), (inner) => Effect.andThen(inner.add(effect), inner.join))
  const places = {
    ...blockedIn,
    "through a nested group": inNestedGroup,
    "in a finalizer, through a race": (close) => Effect.addFinalizer(() => Effect.raceFirst(close, Effect.never)),
    "in a scope of its own, uninterruptibly": (close) =>
      Effect.uninterruptible(Effect.scoped(Effect.raceFirst(close, Effect.never)))
  }

  for (const [place, through] of Object.entries(places)) {
    for (const how of ["close", "closeInParallel"]) {
      it.effect(
        `${place} (${how})`,
        quietly(function* () {
          const { group, jobs, other, outlasts, [how]: close }: any = yield* setUp
          // That the task was added from the background does not put the task's own close there.
          yield* jobs.background(Effect.andThen(group.add(through(close)), turns(100)))
          yield* outlasts(other)
        })
      )
    }
  }
})
