import { assert, describe, it } from "@effect/vitest"
import { Context, Deferred, Effect, Fiber, Queue, Stream } from "effect"
import { TaskGroup } from "effect-barriers"
import { TestClock } from "effect/testing"
import { defectOf, heldWork, range, turns } from "../../support/helpers.ts"
import { collectTasks, everySource } from "../../support/tasks.ts"

const sleeping = (millis) => Effect.as(Effect.sleep(millis), millis)
const withTime = Effect.fnUntraced(function* (effect) {
  const fiber = yield* Effect.forkChild(effect)
  yield* TestClock.adjust("1 hour")
  return yield* Fiber.join(fiber)
})

describe.each(Object.entries(everySource))("a stream over %s", (_, from) => {
  it.effect("emits results in the order their tasks end, finalizers included", () =>
    Effect.gen(function* () {
      const task = (millis) =>
        millis === 1
          ? Effect.as(
              Effect.addFinalizer(() => Effect.sleep(25)),
              1
            )
          : sleeping(millis)
      assert.deepStrictEqual(yield* withTime(collectTasks(from([30, 1, 20, 10]), task, 4)), [10, 20, 1, 30])
    })
  )

  it.effect("is empty with no items", () =>
    Effect.map(
      collectTasks(from([]), () => Effect.die("ran"), 1),
      (results) => assert.isEmpty(results)
    )
  )

  it.effect("takes any value as an item or a result", () =>
    Effect.gen(function* () {
      const items = [undefined, null, 0, "", [], Effect.void]
      assert.deepStrictEqual(yield* collectTasks(from(items), Effect.succeed, 1), items)
    })
  )

  it.effect.each([1, 3, "unbounded"])("runs each item that tasks add once, %s at a time", (concurrency) =>
    Effect.gen(function* () {
      let [running, most] = [0, 0]
      const task = Effect.fnUntraced(function* (node, add) {
        most = Math.max(most, ++running)
        yield* Effect.addFinalizer(() => Effect.map(turns(1), () => running--))
        if (node < 8) yield* Effect.andThen(add(2 * node), add(2 * node + 1))
        return node
      })
      const results = yield* collectTasks(from([1]), task, concurrency)
      assert.sameMembers(results, range(16).slice(1))
      assert.strictEqual(most, concurrency === "unbounded" ? 15 : concurrency)
    })
  )

  it.effect("starts items in the order added, and calls task only then", () =>
    Effect.gen(function* () {
      const called: Array<string> = []
      const task = (item, add) => {
        called.push(item)
        if (item.length > 2) return Effect.void
        const adding = Effect.andThen(add(`${item}1`), add(`${item}2`))
        return Effect.map(adding, () => assert.strictEqual(called.at(-1), item))
      }
      yield* collectTasks(from(["a"]), task, 1)
      assert.deepStrictEqual(called, ["a", "a1", "a2", "a11", "a12", "a21", "a22"])
    })
  )

  it.effect.each([undefined, 1, 5])("starts no task while bufferSize results are unread (%s)", (bufferSize) =>
    Effect.gen(function* () {
      let started = 0
      const task = () => Effect.map(Effect.yieldNow, () => ++started)
      const pull = yield* Stream.toPull(TaskGroup.stream(from(range(100)), task, { concurrency: 1, bufferSize }))
      assert.strictEqual(yield* Effect.map(turns(), () => started), 0)
      let read = 0
      for (const _ of range(3)) {
        read += (yield* pull).length
        yield* turns(60)
        assert.strictEqual(started - read, bufferSize ?? 16)
      }
    })
  )
})

describe("a stream's items", () => {
  const endless = (onRead) => ({
    "an iterator": (function* () {
      while (true) yield onRead()
    })(),
    "a Stream": Stream.fromEffectRepeat(Effect.sync(onRead))
  })

  it.effect.each(["an iterator", "a Stream"])("from %s are read only while a slot is free and no item waits", (kind) =>
    Effect.gen(function* () {
      let read = 0
      const works = new Map<unknown, any>()
      const task = Effect.fnUntraced(function* (item, add) {
        works.set(item, heldWork())
        if (item === 2) yield* add("added")
        yield* works.get(item).run
      })
      yield* Effect.forkChild(collectTasks(endless(() => ++read)[kind], task, 2))
      yield* turns()
      assert.deepStrictEqual([read, ...works.keys()], [2, 1, 2])
      yield* Effect.andThen(works.get(1).finish, turns())
      assert.deepStrictEqual([read, ...works.keys()], [2, 1, 2, "added"])
      yield* Effect.andThen(works.get(2).finish, turns())
      assert.deepStrictEqual([read, ...works.keys()], [3, 1, 2, "added", 3])
    })
  )

  it.effect("keep the stream open while they are idle, and results come meanwhile", () =>
    Effect.gen(function* () {
      const queue = yield* Queue.unbounded<number, any>()
      const echo = Stream.tap(TaskGroup.stream(Stream.fromQueue(queue), Effect.succeed, { concurrency: 1 }), (last) =>
        Effect.andThen(turns(), last < 3 ? Queue.offer(queue, last + 1) : Queue.end(queue))
      )
      yield* Queue.offer(queue, 1)
      assert.deepStrictEqual(yield* Stream.runCollect(echo), [1, 2, 3])
    })
  )

  it.effect("keep their resources until the last task has ended", () =>
    Effect.gen(function* () {
      const events: Array<string> = []
      const record = (event) => Effect.sync(() => events.push(event))
      const items = Stream.unwrap(
        Effect.as(
          Effect.addFinalizer(() => record("released")),
          Stream.make(1, 20)
        )
      )
      const task = (count) => Effect.ensuring(turns(count), Effect.andThen(turns(), record(count)))
      const stream = TaskGroup.stream(items, task, { concurrency: 4 })
      yield* Effect.andThen(Stream.runDrain(stream), Stream.runHead(stream))
      assert.deepStrictEqual(events, [1, 20, "released", 1, 20, "released"])
    })
  )

  it.effect("get the caller's scope if they require one", () =>
    Effect.gen(function* () {
      const [scope] = yield* collectTasks(Stream.fromEffect(Effect.scope), Effect.succeed, 1)
      assert.strictEqual(scope, yield* Effect.scope)
    })
  )
})

describe("a stream's task", () => {
  it.effect("has the stream's services and a scope of its own, whoever added it", () =>
    Effect.gen(function* () {
      const User = Context.Service<string>("User")
      const task = Effect.fnUntraced(function* (item, add) {
        if (item === 0) yield* Effect.provideService(add(1), User, "adder")
        if (item === 1) yield* Effect.promise(() => Effect.runPromise(add(2)))
        return { user: yield* User, scope: yield* Effect.scope }
      })
      const stream = Stream.provideService(TaskGroup.stream([0], task, { concurrency: 2 }), User, "stream")
      const results = yield* Stream.runCollect(stream)
      assert.deepStrictEqual(
        results.map(({ scope, user }) => [user, scope.state._tag]),
        Array(3).fill(["stream", "Closed"])
      )
      assert.strictEqual(new Set(results.map(({ scope }) => scope)).size, 3)
    })
  )

  it.effect("is never suspended by add, with no slot free and a full buffer", () =>
    Effect.gen(function* () {
      const added = yield* Deferred.make<void>()
      const addMany = (add) =>
        Effect.andThen(
          Effect.forEach(range(5000), () => add("leaf")),
          Deferred.succeed(added, undefined)
        )
      const task = (item, add) => (item === "many" ? addMany(add) : Effect.void)
      const stream = TaskGroup.stream(["leaf", "many"], task, { concurrency: 1, bufferSize: 1 })
      assert.strictEqual(yield* Stream.runCount(Stream.tap(stream, () => Deferred.await(added))), 5002)
    })
  )
})

it.effect("each run of a stream is a new group, also at the same time", () =>
  Effect.gen(function* () {
    const task = (item, add) => Effect.as(Effect.andThen(turns(1), item < 3 ? add(item + 1) : Effect.void), item)
    const run = collectTasks([1], task, 1)
    const runs = [yield* run, ...(yield* Effect.all([run, run], { concurrency: 2 }))]
    assert.deepStrictEqual(runs, Array(3).fill([1, 2, 3]))
  })
)

it("a stream of tasks that never suspend runs synchronously", () =>
  assert.deepStrictEqual(Effect.runSync(collectTasks(range(5000), Effect.succeed, 4)), range(5000)))

describe("a stream's cost", () => {
  it.effect.each([1, "unbounded"])("is constant stack for a chain of 50,000 items, %s at a time", (concurrency) =>
    Effect.gen(function* () {
      const task = (left, add) => (left > 1 ? add(left - 1) : Effect.void)
      assert.lengthOf(yield* collectTasks([50_000], task, concurrency), 50_000)
    })
  )

  it.effect("is constant stack for 5,000 levels of streams, to their end or to a stop", () =>
    Effect.gen(function* () {
      const nested = (levels, innermost) =>
        levels === 0 ? innermost : Effect.asVoid(collectTasks([levels - 1], (left) => nested(left, innermost), 1))
      const [first, second] = range(2).map(heldWork)
      const [ending, stopping] = yield* Effect.forEach([first, second], ({ run }) =>
        Effect.forkChild(nested(5000, run))
      )
      yield* Effect.all([
        first.started,
        second.started,
        turns(),
        first.finish,
        Fiber.join(ending),
        Fiber.interrupt(stopping)
      ])
    })
  )

  it.live.each([Effect.void, Effect.promise(() => Promise.resolve())])(
    "leaves timers a turn without end (%#)",
    (step) =>
      Effect.gen(function* () {
        const endless = TaskGroup.stream([0], (item, add) => Effect.andThen(step, add(item)), { concurrency: 1 })
        assert.strictEqual((yield* Effect.flip(Effect.timeout(Stream.runDrain(endless), 1)))._tag, "TimeoutError")
      })
  )
})

describe("a stream dies before anything runs on", () => {
  const untouched = { [Symbol.iterator]: () => assert.fail("the items were read") }
  const stream = TaskGroup.stream as any
  const messageOf = (...args) => Effect.map(defectOf(Stream.runDrain(stream(...args))), String)

  it.effect.each<[any, RegExp]>([
    ...[undefined, {}, null, 8].map((options): any => [options, /^TypeError: .*concurrency is required/]),
    ...[0, -1, 1.5, NaN, "8", "inherit", null].map((concurrency): any => [
      { concurrency },
      /^RangeError: TaskGroup.stream: concurrency must/
    ]),
    ...[0, -1, 0.5, NaN, "16", null].map((bufferSize): any => [
      { concurrency: 1, bufferSize },
      /^RangeError: TaskGroup.stream: bufferSize must/
    ]),
    [{ concurrency: 1, onFailure: "ignore" }, /^RangeError: onFailure must be one of "failFast", "collect"/],
    ["fast", /^TypeError: options/]
  ])("the bad options %j", ([options, expected]) =>
    Effect.map(messageOf(untouched, Effect.succeed, options), (message) => assert.match(message, expected))
  )

  it.effect("items that are no Iterable or Stream, a string or an Effect", () =>
    Effect.gen(function* () {
      for (const items of ["/", undefined, null, 7, {}, Effect.succeed([1]), (async function* () {})()]) {
        const message = yield* messageOf(items, () => assert.fail("a task ran"), { concurrency: 1 })
        assert.match(message, /^TypeError: TaskGroup.stream: items must be an Iterable or a Stream/)
      }
    })
  )

  it.effect("a task that is no function", () =>
    Effect.map(messageOf(untouched, Effect.void, { concurrency: 1 }), (message) =>
      assert.match(message, /^TypeError: TaskGroup.stream: task must be a function/)
    )
  )
})
