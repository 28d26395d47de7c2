/** The scenarios of `TaskGroup.stream`. See `scenarios.ts`. */
import { Effect, Queue, Stream } from "effect"
import { TaskGroup } from "effect-barriers"
import assert from "node:assert/strict"
import { range } from "../support/helpers.ts"
import { collectTasks } from "../support/tasks.ts"
import { endOf, endsAs, holders } from "./taskScenarios.ts"

const sorted = (results) => results.toSorted((a, b) => a - b)

/** Node 1 leads to the nodes up to 7. */
const branch = (node, add) =>
  Effect.as(node < 4 ? Effect.andThen(add(2 * node), add(2 * node + 1)) : Effect.yieldNow, node)

export const smallStreamScenarios = {
  "a stream's last task adds an item while the consumer pulls": (world) => {
    const task = (item, add) => Effect.as(item === 1 ? Effect.andThen(Effect.yieldNow, add(2)) : Effect.void, item)
    const consumer = world.spawn(collectTasks([1], task, 1))
    world.spawn(Effect.void)
    world.rest()
    endsAs(consumer, [1, 2])
    return []
  },

  "a stream's consumer is interrupted": (world) => {
    const { covered, task } = holders(1)
    const consumer = world.victim(covered(collectTasks([1, 2], (item) => task(Effect.as(Effect.yieldNow, item)), 1)))
    world.rest()
    endsAs(consumer, [1, 2], "interrupted")
    return []
  },

  "an add from outside races the end of a stream": (world) => {
    let adder
    const task = (item, add) => {
      adder ??= world.spawn(Effect.as(add(2), "added"))
      return Effect.as(Effect.yieldNow, item)
    }
    const consumer = world.spawn(Effect.map(collectTasks([1], task, 1), sorted))
    world.rest()
    endsAs(consumer, endOf(adder) === "added" ? [1, 2] : [1])
    assert.match(endOf(adder), /^added$|added after the stream ended/)
    return []
  }
}

export const largeStreamScenarios = {
  "a stream walks a tree for a slow consumer": (world) => {
    const { covered, task } = holders(2)
    const stream = TaskGroup.stream([1], (node, add) => task(branch(node, add)), { concurrency: 2, bufferSize: 1 })
    const consumer = world.spawn(covered(Stream.runCollect(Stream.tap(stream, () => Effect.yieldNow))))
    world.rest()
    assert.deepEqual(sorted(endOf(consumer)), range(8).slice(1))
    return []
  },

  "a stream's failure races its source and a deadline": (world) => {
    const { covered, task } = holders(2)
    const queue = Effect.runSync(Queue.unbounded<Effect.Effect<unknown, string>>())
    world.spawn(Effect.forEach([Effect.yieldNow, Effect.never, Effect.fail("no")], (work) => Queue.offer(queue, work)))
    const stream = TaskGroup.stream(Stream.fromQueue(queue), task, { concurrency: 2 })
    const consumer = world.timed(covered(Effect.timeout(Stream.runDrain(stream), 1)))
    world.rest()
    endsAs(consumer, "no", "TimeoutError")
    return []
  },

  "a consumer takes three results of an endless stream": (world) => {
    const { covered, task } = holders(3)
    const endless = Stream.iterate(1, (item) => item + 1)
    const stream = TaskGroup.stream(endless, (item) => task(Effect.as(Effect.yieldNow, item)), {
      concurrency: 3,
      bufferSize: 2
    })
    const consumer = world.spawn(covered(Stream.runCollect(Stream.take(stream, 3))))
    world.rest()
    assert.equal(new Set(endOf(consumer)).size, 3)
    return []
  }
}
