// Runs the workloads of a suite, and prints for each how many bytes the heap had grown at the points that it measures.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import * as TaskGroup from "effect-barriers/TaskGroup"

const heapUsed = () => (globalThis.gc!(), process.memoryUsage().heapUsed)
const pause = Effect.promise(() => Promise.resolve())
/** 100 kB on the heap. */
const makeData = () => Array<number>(12_500).fill(0.5)
const Data = Context.Service<Array<number>>("Data")
const tasks = 500

/** Ways for a task to hold data, and to read it after `next` has added the tasks that follow. */
const holders = {
  "in its effect": (next) => {
    const data = makeData()
    return Effect.flatMap(Effect.andThen(pause, next), () => Effect.succeed(data.length))
  },
  "in a generator with a span": Effect.fn("task")(function* (next) {
    const data = makeData()
    yield* Effect.andThen(pause, next)
    return data.length
  }),
  "in its scope": (next) =>
    Effect.flatMap(Effect.acquireRelease(Effect.sync(makeData), Effect.succeed), () => Effect.andThen(pause, next)),
  "as a service": (next) => Effect.provideService(Effect.andThen(pause, next), Data, makeData())
}

const shapes = {
  chain: (node) => [node + 1].filter((child) => child < tasks),
  tree: (node) => [2 * node + 1, 2 * node + 2].filter((child) => child < tasks)
}

/** Measures in the last task, and after the end. Each child's effect is made when the child starts. */
const walks = {
  "a group": Effect.fnUntraced(function* (task, measure) {
    const group = yield* TaskGroup.make({ concurrency: 2 })
    const add = (node) => group.add(Effect.suspend(() => task(node, add)))
    yield* Effect.andThen(add(0), group.join)
    measure()
  }, Effect.scoped),
  "two groups in turn": Effect.fnUntraced(function* (task, measure) {
    const groups = yield* Effect.replicateEffect(TaskGroup.make({ concurrency: 1 }), 2)
    let ended = 0
    const add = (node) =>
      groups[node % 2].add(
        Effect.map(
          Effect.suspend(() => task(node, add)),
          () => ended++
        )
      )
    yield* add(0)
    yield* Effect.repeat(Effect.yieldNow, { until: () => ended === tasks })
    measure()
  }, Effect.scoped),
  "a stream": (task, measure) => Effect.map(Stream.runDrain(TaskGroup.stream([0], task, { concurrency: 2 })), measure)
}

const holding = {
  // The other workloads make a task's effect when the task starts. Here the effect that `add` is given has the data.
  "a chain of effects that are made when they are added": Effect.fnUntraced(function* (measure) {
    const group = yield* TaskGroup.make({ concurrency: 2 })
    const add = (node) => {
      const next = Effect.suspend(() => (node < tasks - 1 ? add(node + 1) : Effect.sync(measure)))
      return group.add(holders["in its effect"](next))
    }
    yield* Effect.andThen(add(0), group.join)
    measure()
  }, Effect.scoped)
}
for (const [where, walk] of Object.entries(walks)) {
  for (const [shape, childrenOf] of Object.entries(shapes)) {
    for (const [how, hold] of Object.entries(holders)) {
      holding[`a ${shape} in ${where}, with data ${how}`] = (measure) =>
        walk(
          (node, add) =>
            hold(
              Effect.suspend(() => {
                if (node === tasks - 1) measure()
                return Effect.forEach(childrenOf(node), add, { discard: true })
              })
            ),
          measure
        )
    }
  }
}

const many = Number(process.argv[3])

/** Measures from the first tenth of the results to the last. */
const draining = (stream) => (measure, restart) => {
  let count = 0
  return Stream.runForEachArray(Stream.take(stream, many), (chunk) =>
    Effect.sync(() => {
      const wasEarly = count < many / 10
      count += chunk.length
      if (wasEarly && count >= many / 10) restart()
      if (count === many) measure()
    })
  )
}
function* naturals() {
  for (let item = 0; ; item++) yield item
}
const boxed = (item) => Effect.as(pause, { item })

const streaming = {
  "an endless iterator": draining(TaskGroup.stream(naturals(), boxed, { concurrency: 16 })),
  "an endless Stream": draining(TaskGroup.stream(Stream.fromIterable(naturals()), boxed, { concurrency: 16 })),
  "items that add items": draining(
    TaskGroup.stream(Array<number>(100).fill(0), (item, add) => Effect.andThen(add(item + 1), boxed(item)), {
      concurrency: 16
    })
  )
}

const waiting = {
  items: (measure) => {
    const addMany = Effect.fnUntraced(function* (add) {
      for (let item = 1; item <= many; item++) yield* add(item)
      measure()
    })
    return Stream.runHead(
      TaskGroup.stream([0], (item, add) => (item === 0 ? addMany(add) : Effect.never), { concurrency: 1 })
    )
  }
}

const grown = {}
for (const [name, workload] of Object.entries<any>({ holding, streaming, waiting }[process.argv[2]]!)) {
  let before = heapUsed()
  grown[name] = []
  await Effect.runPromise(
    workload(
      () => grown[name].push(heapUsed() - before),
      () => (before = heapUsed())
    )
  )
}
console.log(JSON.stringify(grown))
