import { assert, describe, it } from "@effect/vitest"
import { Effect, Fiber, Supervisor } from "effect"
import { assertBlocked, blockedIn, failsWith, heldWork, pendingLabels, range, turns } from "../../support/helpers.ts"
import { addAll, makeGroup, reasonsOf } from "../../support/tasks.ts"

describe("a group's cost", () => {
  it.effect("makes no fiber for a task that waits for a slot", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup({ concurrency: 2 })
      let fibers = 0
      const counting = { onStart: () => fibers++, onEnd() {}, onBlock() {}, onUnblock() {} }
      yield* Effect.provideService(Effect.replicateEffect(group.add(Effect.never), 50), Supervisor.Supervisor, counting)
      assert.strictEqual(fibers, 2)
      yield* group.cancel()
    })
  )

  it.effect.each([1, Infinity])("uses constant stack for 100,000 levels of tasks, %d at a time", (concurrency) =>
    Effect.gen(function* () {
      const group = yield* makeGroup({ concurrency, capacity: 0 })
      const descend = (left) => group.add(Effect.suspend(() => (left === 1 ? Effect.void : descend(left - 1))))
      yield* descend(100_000)
      assert.lengthOf(yield* group.join, 100_000)
    })
  )

  const nested = (levels, innermost) =>
    levels === 0
      ? innermost
      : Effect.flatMap(makeGroup(), (group) =>
          Effect.andThen(group.add(Effect.suspend(() => nested(levels - 1, innermost))), group.wait)
        )

  it.effect("uses constant stack for 10,000 levels of groups", () => nested(10_000, Effect.void))

  it.effect("uses constant stack to stop 10,000 levels of groups", () =>
    Effect.gen(function* () {
      const work = heldWork()
      const outermost = yield* Effect.forkChild(Effect.scoped(nested(10_000, work.run)))
      yield* Effect.andThen(work.started, turns())
      yield* Fiber.interrupt(outermost)
    })
  )

  it.live.each([Effect.void, Effect.promise(() => Promise.resolve())])(
    "gives timers a turn while tasks add tasks without end (%#)",
    (step) =>
      Effect.gen(function* () {
        const group = yield* makeGroup({ concurrency: 1 })
        const forever = Effect.suspend(() => Effect.andThen(step, group.add(forever)))
        yield* group.add(forever)
        yield* Effect.sleep(1)
        yield* group.cancel()
      })
  )
})

describe("a group at its capacity", () => {
  const full = Effect.fnUntraced(function* (options = {}) {
    const group = yield* makeGroup({ concurrency: 1, capacity: 1, ...options })
    const [first, second] = range(2).map(heldWork)
    yield* addAll(group, { first: first.run, second: second.run })
    const suspend = Effect.fnUntraced(function* (label) {
      const adder = yield* Effect.forkChild(group.add(Effect.succeed(label), { label }))
      yield* assertBlocked(group, adder)
      return adder
    })
    return { group, first, second, suspend }
  })

  it.effect("suspends callers from outside, and lets them in one by one as they came", () =>
    Effect.gen(function* () {
      const { first, group, second, suspend } = yield* full()
      const [a, b] = [yield* suspend("a"), yield* suspend("b")]
      yield* first.finish
      const latecomer = yield* Effect.forkChild(group.add(Effect.succeed("c")), { startImmediately: true })
      yield* Fiber.join(a)
      yield* assertBlocked(group, b)
      assert.deepStrictEqual(yield* pendingLabels(group), ["second", "a"])
      yield* second.finish
      assert.deepStrictEqual((yield* group.join).slice(2), ["a", "b", "c"])
      yield* Fiber.join(latecomer)
    })
  )

  it.effect("of 0 does not finish while a caller is on its way in", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup({ concurrency: 1, capacity: 0 })
      yield* Effect.forEach(range(5), (index) => Effect.forkChild(group.add(Effect.as(turns(2), index))))
      assert.deepStrictEqual(yield* group.join, range(5))
    })
  )

  it.effect.each([false, true])("adds nothing for an interrupted caller, and passes its place on (%s)", (hadPlace) =>
    Effect.gen(function* () {
      const { first, group, suspend } = yield* full()
      const [a, b] = [yield* suspend("a"), yield* suspend("b")]
      yield* Effect.all(hadPlace ? [first.finish, Fiber.interrupt(a)] : [Fiber.interrupt(a), first.finish])
      yield* Fiber.join(b)
      assert.deepStrictEqual(yield* pendingLabels(group), ["second", "b"])
      yield* group.cancel()
    })
  )

  it.effect("fails suspended callers with the real error when it is stopped", () =>
    Effect.gen(function* () {
      const failing = yield* full({ onFailure: "failFast" })
      const adders = yield* Effect.forEach(["a", "b", "c", "d"], failing.suspend)
      yield* failing.first.fail("no")
      for (const adder of adders) assert.deepStrictEqual(yield* reasonsOf(Fiber.join(adder)), ["no"])

      const cancelled = yield* full()
      const adder = yield* cancelled.suspend("a")
      yield* cancelled.group.cancel()
      yield* failsWith("Cancelled", Fiber.join(adder))
    })
  )

  const inNestedGroup = (effect) =>
    Effect.flatMap(makeGroup(), (inner) => Effect.andThen(inner.add(effect), inner.join))

  it.effect.each(Object.entries({ ...blockedIn, "through a nested group": inNestedGroup }))(
    "never suspends its own task that adds %s",
    ([, through]) =>
      Effect.gen(function* () {
        const group = yield* makeGroup({ concurrency: 1, capacity: 0 })
        const tree = (depth) =>
          group.add(
            Effect.suspend(() => (depth === 0 ? Effect.void : through(Effect.replicateEffect(tree(depth - 1), 2))))
          )
        yield* tree(4)
        assert.lengthOf(yield* group.join, 31)
      })
  )

  it.effect("does suspend a task of another group", () =>
    Effect.gen(function* () {
      const { first, group } = yield* full()
      const stage = yield* makeGroup()
      yield* stage.add(group.add(Effect.void))
      const joiner = yield* Effect.forkChild(stage.join)
      yield* assertBlocked(stage, joiner)
      yield* Effect.all([first.finish, Fiber.join(joiner), group.cancel()])
    })
  )

  it.effect("does not deadlock with another whose tasks add back to it", () =>
    Effect.gen(function* () {
      const groups = yield* Effect.replicateEffect(makeGroup({ concurrency: 1, capacity: 0 }), 2)
      const leaves = heldWork()
      let left = 16
      const leaf = Effect.suspend(() => (--left === 0 ? leaves.finish : Effect.void))
      const tree = (depth) =>
        groups[depth % 2].add(
          Effect.flatMap(turns(1), () => (depth ? Effect.replicateEffect(tree(depth - 1), 2) : leaf))
        )
      yield* Effect.andThen(tree(4), leaves.run)
      yield* Effect.forEach(groups, ({ wait }) => wait)
    })
  )
})
