import { Effect, FiberSet, Semaphore } from "effect"
import { TaskGroup } from "effect-barriers"
import PQueue from "p-queue"
import { pathToFileURL } from "node:url"
import { buildRelease } from "../support/release.ts"
import { compare } from "./harness.ts"

const size = 100_000
const concurrency = 16

/** Each kind of task as an effect, and as the async function that is nearest to it. */
const kinds = {
  sync: ["never suspend", Effect.sync(() => 1), () => 1],
  yield: ["yield", Effect.as(Effect.yieldNow, 1), () => new Promise((resolve) => setImmediate(resolve, 1))],
  promise: ["await a promise", Effect.promise(() => Promise.resolve(1)), () => Promise.resolve(1)]
} as const

const timed = (effect) => () => Effect.runPromise(Effect.scoped(effect) as Effect.Effect<unknown>)
const times = (count, make) =>
  Effect.suspend(() => {
    let done = 0
    return Effect.whileLoop({ while: () => done++ < count, body: make, step() {} })
  })

const inGroup = (task, count, options, { make } = TaskGroup) =>
  timed(
    Effect.flatMap(make(options), (group) =>
      Effect.andThen(
        times(count, () => group.add(task)),
        group.join
      )
    )
  )

const inFiberSet = (wrap, count) =>
  timed(
    Effect.flatMap(FiberSet.make(), (set) =>
      Effect.andThen(
        times(count, () => FiberSet.run(set, wrap())),
        FiberSet.awaitEmpty(set)
      )
    )
  )

const inForEach = (task, count, concurrency) =>
  timed(Effect.forEach(Array.from({ length: count }), () => task, { concurrency }))

const unlimited = (task) => ({
  "effect-barriers": (share) => inGroup(task, size * share, {}),
  FiberSet: (share) => inFiberSet(() => task, size * share),
  "Effect.forEach": (share) => inForEach(task, size * share, "unbounded")
})

const limited = (task) => ({
  "effect-barriers": (share) => inGroup(task, size * share, { concurrency }),
  "Effect.forEach": (share) => inForEach(task, size * share, concurrency)
})

/** These two leave much more garbage, so they have a race of their own. */
const queued = (task, asyncTask) => ({
  "effect-barriers": limited(task)["effect-barriers"],
  "FiberSet with a Semaphore": (share) => {
    const semaphore = Semaphore.makeUnsafe(concurrency)
    return inFiberSet(() => semaphore.withPermit(task), size * share)
  },
  "p-queue": (share) => () => {
    const queue = new PQueue({ concurrency })
    return Promise.all(Array.from({ length: size * share }, () => queue.add(asyncTask)))
  }
})

const scaling = (task, options) => ({
  "that size": (share) => inGroup(task, size * share, options),
  "ten times that": (share) => inGroup(task, size * share * 10, options)
})

const heapUsed = () => (globalThis.gc!(), process.memoryUsage().heapUsed)

const heap = Effect.gen(function* () {
  console.log(`heap of a group with concurrency ${concurrency}, in bytes for each task`)
  const print = (name, bytes) => console.log(`  ${name.padEnd(36)}${bytes.toFixed(0).padStart(9)}`)
  const grow = (group, makeTask, count) =>
    Effect.suspend(() => {
      const before = heapUsed()
      return Effect.map(
        times(count, () => group.add(makeTask())),
        () => (heapUsed() - before) / count
      )
    })
  const bounded = yield* TaskGroup.make({ concurrency, capacity: 1000 })
  print("1,000,000 with capacity 1,000", yield* grow(bounded, () => kinds.yield[1], 1_000_000))
  yield* bounded.wait
  const stuck = yield* TaskGroup.make({ concurrency })
  print("waiting for a slot", yield* grow(stuck, () => Effect.never, 200_000))
  const visit = Effect.fnUntraced(function* (item) {
    return yield* Effect.as(Effect.never, item)
  })
  print("the same, with a generator's effect", yield* grow(stuck, () => visit(1), 200_000))
  yield* stuck.cancel()
})

/** A group with a task in each state. */
const holdShapes = Effect.fnUntraced(function* ({ make }: typeof TaskGroup) {
  const group = yield* make({ concurrency: 1 })
  for (const task of [Effect.void, Effect.never, Effect.never]) yield* group.add(task)
  return group
})

/**
 * A full collection that finds no object of some shape drops the shape, and all the code that was optimized for it. A
 * running service always has some, so this keeps a few of each contender's alive.
 */
const keepShapes = Effect.gen(function* () {
  const group = yield* holdShapes(TaskGroup)
  const semaphore = Semaphore.makeUnsafe(1)
  const set = yield* FiberSet.make()
  yield* times(2, () => FiberSet.run(set, semaphore.withPermit(Effect.never)))
  yield* FiberSet.run(
    set,
    Effect.forEach([1, 2], () => Effect.never, { concurrency })
  )
  const queue = new PQueue({ concurrency: 1 })
  for (let i = 0; i < 2; i++) void queue.add(() => new Promise(() => {}))
  yield* Effect.onExit(group.join, () => Effect.sync(() => queue.clear()))
})
export const kept = Effect.runFork(Effect.scoped(keepShapes))

const retains = true

const besideRelease = async () => {
  const { dist, remove } = buildRelease("1.1.0")
  const released = await import(pathToFileURL(`${dist}/TaskGroup.js`).href)
  remove()
  const task = kinds.promise[1]
  const holder = Effect.runFork(Effect.scoped(Effect.flatMap(holdShapes(released), (group) => group.join)))
  await compare(
    `100,000 tasks that await a promise, ${concurrency} at a time`,
    {
      "effect-barriers": limited(task)["effect-barriers"],
      "1.1.0": (share) => inGroup(task, size * share, { concurrency }, released)
    },
    { retains }
  )
  holder.interruptUnsafe()
}

export const benchmarks = {
  ...Object.fromEntries(
    Object.entries(kinds).flatMap(([name, [does, task, asyncTask]]) => {
      const free = `100,000 tasks that ${does}, no limit`
      const bound = `100,000 tasks that ${does}, ${concurrency} at a time`
      return Object.entries({
        [`tasks/${name}`]: () => compare(free, unlimited(task), { retains }),
        [`tasks/${name}/16`]: () => compare(bound, limited(task), { retains }),
        [`tasks/${name}/queues`]: () => compare(bound, queued(task, asyncTask), { retains, count: 5 }),
        [`tasks/${name}/scale`]: () => compare(`${free}: scaling`, scaling(task, {}), { retains, count: 5 }),
        [`tasks/${name}/16/scale`]: () =>
          compare(`${bound}: scaling`, scaling(task, { concurrency }), { retains, count: 5 })
      })
    })
  ),
  "tasks/release": besideRelease,
  "tasks/heap": timed(heap)
}
