import { assert, describe, it } from "@effect/vitest"
import { Cause, Effect, Exit, Fiber, Result, Scope, Stream } from "effect"
import { TaskGroup } from "effect-barriers"
import { TestClock } from "effect/testing"
import { defectOf, heldWork, logsOf, range, turns, withLogs } from "../../support/helpers.ts"
import { collectTasks, everySource, reasonsIn } from "../../support/tasks.ts"

/** What the stream emitted, and then the reasons of its failure. */
const outcomeOf = Effect.fnUntraced(function* (stream) {
  const results: Array<unknown> = []
  const exit = yield* Effect.exit(Stream.runForEach(stream, (result) => Effect.sync(() => results.push(result))))
  return { results, reasons: Exit.isSuccess(exit) ? [] : reasonsIn(exit.cause) }
})

/** A stream whose items are its tasks. */
const running = (tasks, options?) => TaskGroup.stream(tasks, (task: any) => task, { concurrency: 4, ...options })
const after = (count, effect) => Effect.andThen(turns(count), effect)

describe.each(Object.entries(everySource))("a failure in a stream over %s", (_, from) => {
  it.effect("stops the other tasks and awaits them, starts no other, and comes after the results", () =>
    Effect.gen(function* () {
      const stopped = Effect.ensuring(Effect.never, after(5, Effect.die("leak")))
      const tasks = [stopped, Effect.succeed(1), Effect.succeed(2), Effect.fail("no"), Effect.die("started")]
      assert.deepStrictEqual(yield* outcomeOf(running(from(tasks), { concurrency: 2 })), {
        results: [1, 2],
        reasons: ["no", "died: leak"]
      })
    })
  )

  it.effect("lets all run on with collect, and comes with the others at the end, the earliest first", () =>
    Effect.gen(function* () {
      const tasks = [
        after(6, Effect.fail("late")),
        Effect.fail("early"),
        after(12, Effect.succeed(1)),
        Effect.succeed(2)
      ]
      assert.deepStrictEqual(yield* outcomeOf(running(from(tasks), { onFailure: "collect" })), {
        results: [2, 1],
        reasons: ["early", "late"]
      })
    })
  )
})

describe("these count like a task's failure", () => {
  const slow = after(5, Effect.succeed("slow"))
  const thrown = () => {
    throw new Error("thrown")
  }
  function* throwing() {
    yield slow
    thrown()
  }
  const withTask = (bad) => (options) =>
    TaskGroup.stream([0, 1], (item) => (item === 0 ? slow : bad()), { concurrency: 2, ...options })
  const cases: Record<string, [(options) => any, RegExp]> = {
    "a Stream of items that fails": [
      (options) => running(Stream.concat(Stream.make(slow), Stream.fail("no")), options),
      /^no$/
    ],
    "a Stream of items that is interrupted": [
      (options) => running(Stream.concat(Stream.make(slow), Stream.fromEffect(Effect.interrupt)), options),
      /"items" was interrupted/
    ],
    "an iterator that throws": [(options) => running(throwing(), options), /^died: thrown$/],
    "a throw from task": [withTask(thrown), /^died: thrown$/],
    "a task that returns no Effect": [withTask(() => Promise.resolve()), /the result of task must be an Effect/],
    "a task that interrupts itself": [withTask(() => Effect.interrupt), /was interrupted, and not by its group/],
    "a task that fails with Done": [withTask(() => Cause.done()), /^died: .*a task failed with Cause.Done/]
  }

  it.effect.each(Object.entries(cases))("%s", ([, [make, reason]]) =>
    Effect.gen(function* () {
      for (const onFailure of ["failFast", "collect"]) {
        const { reasons, results } = yield* outcomeOf(make({ onFailure }))
        assert.deepStrictEqual([results, reasons.length], [onFailure === "collect" ? ["slow"] : [], 1])
        assert.match(reasons[0], reason)
      }
    })
  )
})

it.effect("a failure stops a Stream of items that is idle", () =>
  Effect.gen(function* () {
    let wasStopped = false
    const idle = Stream.fromEffect(Effect.onInterrupt(Effect.never, () => Effect.sync(() => (wasStopped = true))))
    const { reasons } = yield* outcomeOf(running(Stream.concat(Stream.make(after(3, Effect.fail("no"))), idle)))
    assert.deepStrictEqual([reasons, wasStopped], [["no"], true])
  })
)

it.effect("a generator of items runs its finally after a failure, and after an early stop", () =>
  Effect.gen(function* () {
    let closed = 0
    function* endless(task) {
      try {
        while (true) yield task
      } finally {
        closed++
      }
    }
    yield* Effect.flip(Stream.runDrain(running(endless(Effect.fail("no")))))
    yield* Stream.runHead(running(endless(Effect.void)))
    assert.strictEqual(closed, 2)
  })
)

it.effect("Effect.result around the task gives each failure as it happens", () =>
  Effect.gen(function* () {
    const { results } = yield* outcomeOf(running([Effect.fail("no"), Effect.succeed(1)].map(Effect.result)))
    assert.deepStrictEqual(results, [Result.fail("no"), Result.succeed(1)])
  })
)

const earlyStops = {
  take: (stream) => Stream.runDrain(Stream.take(stream, 1)),
  "an error": (stream) => Effect.flip(Stream.runForEach(stream, () => Effect.fail("enough"))),
  "a timeout": (stream) => Effect.timeoutOption(Stream.runDrain(stream), "1 second"),
  interruptWhen: (stream) => Stream.runDrain(Stream.interruptWhen(stream, Effect.sleep("1 second"))),
  "take behind a buffer": (stream) => Stream.runDrain(Stream.take(Stream.buffer(stream, { capacity: 4 }), 1))
}

describe.each(Object.entries(earlyStops))("a consumer that stops through %s", (_, consume) => {
  const stopping = Effect.fnUntraced(function* (stream) {
    const consumer = yield* Effect.forkChild(consume(stream))
    yield* Effect.all([turns(), TestClock.adjust("1 second"), turns()])
    return consumer
  })

  it.effect("awaits the running tasks, starts no other, and logs nothing", () =>
    withLogs((lines) =>
      Effect.gen(function* () {
        const finalizer = heldWork()
        const started: Array<string> = []
        const task = (item, add) => {
          started.push(item)
          if (item === "quick") return Effect.void
          return Effect.ensuring(Effect.never, Effect.andThen(add("after the stop"), finalizer.run))
        }
        const consumer = yield* stopping(TaskGroup.stream(["quick", "stuck", "waiting"], task, { concurrency: 1 }))
        yield* finalizer.started
        assert.isUndefined(consumer.pollUnsafe())
        yield* Effect.all([finalizer.finish, Fiber.join(consumer), turns()])
        assert.deepStrictEqual([started, lines], [["quick", "stuck"], []])
      })
    )
  )

  it.effect("logs the failures that nobody saw, by their items if those are strings", () =>
    Effect.gen(function* () {
      const tasks = {
        "/bad": Effect.fail("down"),
        "/messy": Effect.ensuring(Effect.never, Effect.die("leak")),
        "/ok": Effect.void
      }
      const stream = TaskGroup.stream(Object.keys(tasks), (path) => tasks[path], {
        concurrency: 3,
        onFailure: "collect"
      })
      const lines = yield* logsOf(Effect.flatMap(stopping(stream), Fiber.join))
      assert.lengthOf(lines, 1)
      assert.match(
        lines[0],
        /^Warn: TaskGroup: closed with failures that nobody saw.*"\/bad": .*down.*"\/messy": .*leak/s
      )
    })
  )
})

it.effect("a deadline keeps the results that came before it", () =>
  Effect.gen(function* () {
    const stream = TaskGroup.stream(
      [1],
      (item, add) => Effect.as(Effect.andThen(Effect.sleep(10), add(item + 1)), item),
      { concurrency: 2 }
    )
    const consumer = yield* Effect.forkChild(Stream.runCollect(Stream.interruptWhen(stream, Effect.sleep(35))))
    yield* TestClock.adjust(100)
    assert.deepStrictEqual(yield* Fiber.join(consumer), [1, 2, 3])
  })
)

it.effect("a failure that the consumer got is not logged", () =>
  Effect.map(logsOf(outcomeOf(running([Effect.fail("no")]))), (lines) => assert.isEmpty(lines))
)

it.effect("a pull that is interrupted loses no result", () =>
  Effect.gen(function* () {
    const work = heldWork()
    const pull = yield* Stream.toPull(running([Effect.as(work.run, 1)]))
    const first = yield* Effect.forkChild(pull)
    yield* Effect.all([work.started, turns(), Fiber.interrupt(first), work.finish])
    assert.deepStrictEqual(yield* pull, [1])
  })
)

it.effect("a pull is interrupted if the stream's scope closes under it", () =>
  Effect.gen(function* () {
    const scope = yield* Scope.make()
    const pull = yield* Scope.provide(Stream.toPull(running([Effect.never])), scope)
    const puller = yield* Effect.forkChild(pull)
    yield* after(5, Scope.close(scope, Exit.void))
    assert.isTrue(Exit.hasInterrupts(yield* Fiber.await(puller)))
  })
)

describe("add from a fiber that outlives the stream", () => {
  const leakAdd = Effect.fnUntraced(function* (consume, work, options?) {
    let leaked
    const task = (item, add) => {
      assert.isUndefined(leaked, `${item} was started`)
      leaked = add
      return work
    }
    yield* Effect.exit(consume(TaskGroup.stream(["first"], task, { concurrency: 1, ...options })))
    return leaked
  })

  it.effect("is a defect that is also logged if the stream ran to its end", () =>
    Effect.forEach([Effect.void, Effect.fail("no")], (work) =>
      withLogs((lines) =>
        Effect.gen(function* () {
          const add = yield* leakAdd(Stream.runDrain, work, { onFailure: "collect" })
          const { message } = yield* defectOf(add("/late"))
          assert.include(message, '"/late" was added after the stream ended')
          assert.deepStrictEqual(lines, [`Warn: ${message}`])
        })
      )
    )
  )

  it.effect("does nothing after a stop", () =>
    Effect.gen(function* () {
      const adds = [yield* leakAdd(Stream.runHead, Effect.void), yield* leakAdd(Stream.runDrain, Effect.fail("no"))]
      assert.isEmpty(yield* logsOf(Effect.forEach(adds, (add) => after(3, add("/late")))))
    })
  )
})

it.effect("stopping one stream stops the streams of its tasks", () =>
  Effect.gen(function* () {
    let stopped = 0
    const leaf = () =>
      Effect.ensuring(
        Effect.never,
        after(
          2,
          Effect.sync(() => stopped++)
        )
      )
    const tasks = [collectTasks(range(9), leaf, 3), collectTasks(range(9), leaf, 2), after(5, Effect.fail("no"))]
    assert.deepStrictEqual([(yield* outcomeOf(running(tasks))).reasons, stopped], [["no"], 5])
  })
)
