// `TaskGroup.stream` beside `Stream.mapEffect`. With a contender's name and a size, this file walks one tree and prints
// the time and the peak memory that it took.
import { Effect, Queue, Stream } from "effect"
import { TaskGroup } from "effect-barriers"
import { execFileSync } from "node:child_process"
import { compare, line, quantile, ratio } from "./harness.ts"

const concurrency = 16
const work = (item) => Effect.promise(() => Promise.resolve(item))

/** Runs the stream, and checks that every result came. */
const counted = (stream, expected) => async () => {
  const count = await Effect.runPromise(Stream.runCount(stream) as Effect.Effect<number>)
  if (count !== expected) throw new Error(`${count} results of ${expected}`)
}

const overList = (make) => (size) => (share) => {
  const items = Array.from({ length: size * share }, (_, index) => index)
  return counted(make(items), items.length)
}
const ourList = overList((items) => TaskGroup.stream(items, work, { concurrency }))
const theirList = overList((items) =>
  Stream.mapEffect(Stream.fromIterable(items), work, { concurrency, unordered: true })
)

const childrenOf = (node, size) => [2 * node + 1, 2 * node + 2].filter((child) => child < size)

const trees = {
  "effect-barriers": (size) =>
    TaskGroup.stream(
      [0],
      Effect.fnUntraced(function* (node, add) {
        yield* work(node)
        for (const child of childrenOf(node, size)) yield* add(child)
        return node
      }),
      { concurrency }
    ),
  "Stream.mapEffect over a Queue": (size) =>
    Stream.unwrap(
      Effect.gen(function* () {
        const queue = yield* Queue.unbounded<number, any>()
        let open = 1
        yield* Queue.offer(queue, 0)
        const visit = Effect.fnUntraced(function* (node) {
          yield* work(node)
          for (const child of childrenOf(node, size)) {
            open++
            yield* Queue.offer(queue, child)
          }
          if (--open === 0) yield* Queue.end(queue)
          return node
        })
        return Stream.mapEffect(Stream.fromQueue(queue), visit, { concurrency, unordered: true })
      })
    )
}

const walkHere = async (name, size) => {
  const start = performance.now()
  await counted(trees[name](size), size)()
  console.log(JSON.stringify({ millis: performance.now() - start, megabytes: process.resourceUsage().maxRSS / 1024 }))
}

const walkInNewProcesses = () => {
  const walk = (name, size) =>
    JSON.parse(String(execFileSync(process.execPath, [...process.execArgv, import.meta.filename, name, String(size)])))
  const [ours, theirs] = Object.keys(trees)
  const turns = Array.from({ length: Number(process.env.BENCH_TURNS ?? 5) }, () => ({
    [ours]: walk(ours, 1_000_000),
    [theirs]: walk(theirs, 1_000_000)
  }))
  const samples = (name, field) => turns.map((turn) => turn[name][field])
  console.log(`a tree of 1,000,000 in a new process, ${concurrency} at a time`)
  line(ours, samples(ours, "millis"))
  line(theirs, samples(theirs, "millis"), ratio(samples(theirs, "millis"), samples(ours, "millis")))
  const [ourPeak, theirPeak] = [ours, theirs].map((name) => quantile(samples(name, "megabytes"), 0.5).toFixed(0))
  const ofOneNode = walk(ours, 1).megabytes.toFixed(0)
  console.log(`  peak resident memory: ${ourPeak} MB and ${theirPeak} MB, where a tree of one takes ${ofOneNode} MB`)
}

const heapUsed = () => (globalThis.gc!(), process.memoryUsage().heapUsed)

const waitingItems = async () => {
  const count = 1_000_000
  const addMany = Effect.fnUntraced(function* (_, add) {
    const before = heapUsed()
    for (let item = 1; item <= count; item++) yield* add(item)
    return (heapUsed() - before) / count
  })
  const [bytes] = await Effect.runPromise(
    Stream.runCollect(
      Stream.take(
        TaskGroup.stream([0], (item, add) => (item === 0 ? addMany(item, add) : Effect.never), { concurrency: 1 }),
        1
      )
    )
  )
  console.log(`heap of an item that waits for a slot: ${bytes.toFixed(0)} bytes`)
}

const title = `a stream of 100,000 items that await a promise, ${concurrency} at a time`

export const benchmarks = {
  "stream/list": () => compare(title, { "effect-barriers": ourList(100_000), "Stream.mapEffect": theirList(100_000) }),
  "stream/scale": () =>
    compare(`${title}: scaling`, { "that size": ourList(100_000), "ten times that": ourList(1_000_000) }, { count: 5 }),
  "stream/tree": walkInNewProcesses,
  "stream/heap": waitingItems
}

if (process.argv[1] === import.meta.filename) await walkHere(process.argv[2], Number(process.argv[3]))
