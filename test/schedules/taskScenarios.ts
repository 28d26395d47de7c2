/** `TaskGroup`'s scenarios. See `scenarios.ts`. */
import { Effect, Exit, Scope } from "effect"
import assert from "node:assert/strict"
import { range } from "../support/helpers.ts"
import { makeGroup, reasonsIn } from "../support/tasks.ts"

const now = Effect.runSync as (effect) => any
const openGroup = (options?) => now(Scope.provide(makeGroup(options), Scope.makeUnsafe()))

/** What a fiber yielded, or the reasons of its failure as one text. */
export const endOf = (fiber) => {
  const exit = fiber.pollUnsafe()
  assert.ok(exit !== undefined, "a fiber never ended")
  return Exit.isSuccess(exit) ? exit.value : reasonsIn(exit.cause).join()
}

export const endsAs = (fiber, ...allowed) =>
  assert.ok(allowed.map(String).includes(String(endOf(fiber))), `a fiber ended as ${String(endOf(fiber))}`)

/** Tasks that hold a resource in their scope. `covered` dies if a wait returns while one is held. */
export const holders = (limit) => {
  let held = 0
  const acquire = Effect.sync(() => assert.ok(++held <= limit, "too many tasks ran at once"))
  const hold = Effect.acquireRelease(acquire, () => Effect.sync(() => held--))
  return {
    task: (rest) => Effect.andThen(hold, rest as Effect.Effect<any, any>),
    covered: (wait) =>
      Effect.ensuring(
        wait,
        Effect.sync(() => assert.equal(held, 0, "returned early"))
      )
  }
}

export const smallTaskScenarios = {
  "an add races the join that finishes a task group": (world) => {
    const group = openGroup()
    const adder = world.spawn(Effect.as(group.add(Effect.succeed(1)), "added"))
    const joiner = world.spawn(group.join)
    world.rest()
    assert.deepEqual(endOf(joiner), endOf(adder) === "added" ? [1] : [])
    assert.match(endOf(adder), /^added$|added after the group finished/)
    return group
  },

  "a caller of add is interrupted at capacity": (world) => {
    const group = openGroup({ concurrency: 1, capacity: 0 })
    const first = world.spawn(Effect.all([group.add(Effect.as(Effect.yieldNow, 1)), group.add(Effect.succeed(2))]))
    const victim = world.victim(group.add(Effect.succeed(3)))
    world.rest()
    const joiner = world.spawn(Effect.map(group.join, (results: any) => results.toSorted((a, b) => a - b)))
    world.rest()
    assert.equal(endOf(first).length, 2)
    endsAs(joiner, [1, 2, 3], ...(endOf(victim) === "interrupted" ? [[1, 2]] : []))
    return group
  },

  "cancel races a task's start and its finalizer": (world) => {
    const group = openGroup()
    const { covered, task } = holders(1)
    const user = world.spawn(covered(Effect.andThen(group.add(task(Effect.succeed(1))), group.join)))
    const canceller = world.spawn(group.cancel())
    world.rest()
    endsAs(user, endOf(canceller) ? "Cancelled" : [1])
    return group
  },

  "a task group's owner is interrupted": (world) => {
    const { covered, task } = holders(1)
    const use = (group) => Effect.all([group.add(task(Effect.yieldNow)), group.add(task(Effect.void)), group.wait])
    const owner = world.victim(
      covered(Effect.as(Effect.scoped(Effect.flatMap(makeGroup({ concurrency: 1 }), use)), "ok"))
    )
    world.rest()
    endsAs(owner, "ok", "interrupted")
    return []
  }
}

export const largeTaskScenarios = {
  "tasks add tasks while waits of every kind come and go": (world) => {
    const group = openGroup({ concurrency: 2, capacity: 0 })
    const { covered, task } = holders(2)
    const tree = (depth) =>
      group.add(
        task(Effect.suspend(() => Effect.as(Effect.replicateEffect(tree(depth - 1), depth > 0 ? 2 : 0), depth)))
      )
    const ready = world.spawn(tree(2))
    const then = (wait) =>
      Effect.andThen(
        Effect.callback((resume) => void ready.addObserver(resume)),
        wait
      )
    const joiner = world.spawn(then(covered(group.join)))
    const quorum = world.spawn(then(Effect.map(group.quorum(1), ({ length }) => length)))
    const timed = world.timed(then(group.waitFor(1)))
    world.victim(then(group.partition))
    world.rest()
    assert.equal(endOf(joiner).length, 7)
    endsAs(quorum, 1)
    endsAs(timed, undefined, "WaitTimeout")
    return group
  },

  "a failFast failure races producers at capacity": (world) => {
    const group = openGroup({ concurrency: 2, capacity: 1, onFailure: "failFast" })
    const { covered, task } = holders(2)
    let added = 0
    const add = (work) => Effect.map(group.add(task(work)), () => added++)
    const producers = [
      world.spawn(Effect.forEach([Effect.yieldNow, Effect.fail("no"), Effect.never], add, { discard: true })),
      world.spawn(Effect.forEach(range(4), () => add(Effect.yieldNow), { discard: true }))
    ]
    world.rest()
    const [joiner, all] = [group.join, group.partition].map((wait) => world.spawn(covered(wait)))
    world.rest()
    for (const producer of producers) endsAs(producer, undefined, "no")
    endsAs(joiner, "no")
    assert.equal(endOf(all).successes.length + endOf(all).failures.length, added)
    return group
  }
}
