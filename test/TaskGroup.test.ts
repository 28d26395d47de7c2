import { assert, describe, it } from "@effect/vitest"
import { Cause, Context, Data, Deferred, Effect, Equal, Fiber, Metric, Scope, Stream } from "effect"
import { Monitor, TaskGroup } from "effect-barriers"
import { TestClock } from "effect/testing"
import {
  assertBlocked,
  defectOf,
  failsWith,
  heldWork,
  logsOf,
  park,
  pendingLabels,
  range,
  reasonOf,
  timeOut,
  turns,
  withLogs
} from "./support/helpers.ts"
import { addAll, everyWait, makeGroup, outcomesOf, reasonsIn, reasonsOf } from "./support/tasks.ts"

class NotFound extends Data.TaggedError("NotFound") {}
class RateLimited extends Data.TaggedError("RateLimited") {}

const after = (count, effect) => Effect.andThen(turns(count), effect as Effect.Effect<any, any>)
const stateOf = (group) => Effect.map(group.snapshot, ({ state }: any) => state)

describe("make", () => {
  it.effect.each([undefined, "unbounded", Infinity] as const)("has no limits when they are %s", (limit) =>
    Effect.gen(function* () {
      const group = yield* makeGroup({ concurrency: limit, capacity: limit })
      const all = yield* Deferred.make<void>()
      let started = 0
      const task = Effect.suspend(() => (++started === 3000 ? Deferred.succeed(all, undefined) : Deferred.await(all)))
      yield* Effect.replicateEffect(group.add(task), 3000)
      assert.lengthOf(yield* group.join, 3000)
    })
  )

  it.effect.each<[any, RegExp]>([
    ...[0, -1, 1.5, NaN, "8", null].map((concurrency): any => [{ concurrency }, /^RangeError: .*concurrency must/]),
    ...[-1, 0.5, NaN, "inherit"].map((capacity): any => [{ capacity }, /^RangeError: .*capacity must/]),
    [{ onFailure: "ignore" }, /^RangeError: onFailure must be one of "collect", "failFast", got/],
    [{ name: 7 }, /^TypeError: name/],
    ["crawl", /^TypeError: options/]
  ])("dies on the bad options %j", ([options, message]) =>
    Effect.map(defectOf(makeGroup(options)), (defect) => assert.match(String(defect), message))
  )

  it.effect("has no unscoped form and no shared key, prints like the others, and equals only itself", () =>
    Effect.gen(function* () {
      assert.deepStrictEqual(Object.keys(TaskGroup).sort(), ["make", "rules", "stream"])
      const group = yield* makeGroup({ name: "crawl" })
      assert.strictEqual(JSON.stringify(group), '{"_id":"TaskGroup","name":"crawl","state":"waiting","count":0}')
      assert.isFalse(Equal.equals(group, yield* makeGroup({ name: "crawl" })))
    })
  )
})

describe("add", () => {
  it.effect("counts a task at once, and starts it when a slot is free, in the order added", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup({ concurrency: 2 })
      const works = range(4).map(heldWork)
      const started: Array<number> = []
      for (const [index, { run }] of works.entries()) yield* group.add(Effect.suspend(() => (started.push(index), run)))
      assert.deepStrictEqual([started, (yield* group.snapshot).remaining], [[0, 1], 4])
      yield* works[1].finish
      assert.deepStrictEqual(started, [0, 1, 2])
      yield* works[0].fail("no")
      assert.deepStrictEqual(started, [0, 1, 2, 3])
    })
  )

  it.effect("gives each task a fiber and a scope of its own, and its own caller's other services", () =>
    Effect.gen(function* () {
      const User = Context.Service<string>("User")
      const group = yield* makeGroup({ concurrency: 1 })
      const task = after(1, Effect.all({ fiber: Effect.fiberId, scope: Effect.scope, user: User }))
      for (const user of ["a", "b"]) yield* Effect.provideService(group.add(task), User, user)
      const [a, b] = yield* group.join
      assert.deepStrictEqual([a.user, b.user], ["a", "b"])
      assert.strictEqual(new Set([a.fiber, b.fiber, yield* Effect.fiberId]).size, 3)
      assert.strictEqual(new Set([a.scope, b.scope, yield* Effect.scope]).size, 3)
      assert.deepStrictEqual([a.scope.state._tag, b.scope.state._tag], ["Closed", "Closed"])
    })
  )

  it.effect("closes a task's scope with its exit, and keeps its slot until then", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup({ concurrency: 1 })
      const events: Array<string> = []
      const note = (event) => Effect.sync(() => events.push(event))
      const closing = Effect.addFinalizer((exit) => after(3, note(exit._tag)))
      yield* addAll(group, { a: closing, b: Effect.andThen(closing, Effect.fail("no")), c: note("c") })
      yield* group.partition
      assert.deepStrictEqual(events, ["Success", "Failure", "c"])
    })
  )

  it.effect("lets a task outlive the task, the timeout or the scope that added it", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      const late = (value) => group.add(Effect.delay(Effect.succeed(value), "1 hour"))
      yield* Effect.scoped(late("scope"))
      yield* group.add(Effect.as(late("task"), "parent"))
      yield* group.add(Effect.as(Effect.timeoutOption(Effect.andThen(late("timeout"), Effect.never), 1), "limited"))
      yield* TestClock.adjust("1 hour")
      assert.sameMembers(yield* group.join, ["scope", "parent", "task", "limited", "timeout"])
    })
  )

  it.effect("starts a task interruptible, whatever its caller is", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      yield* Effect.uninterruptible(group.add(Effect.never))
      yield* group.cancel()
      yield* failsWith("Cancelled", group.wait)
    })
  )

  it.effect("dies on a task that is no Effect or a bad label, and adds nothing", () =>
    Effect.gen(function* () {
      const group: any = yield* makeGroup()
      assert.match(String(yield* defectOf(group.add(() => 1))), /^TypeError: A task must be an Effect/)
      assert.match(String(yield* defectOf(group.add(Effect.void, { label: 1 }))), /^TypeError: label/)
      assert.match(String(yield* defectOf(group.add(Effect.void, "label"))), /^TypeError: options/)
      yield* Effect.forEach([Effect.succeed(1)], group.add)
      assert.deepStrictEqual(yield* group.join, [1])
    })
  )
})

describe("join", () => {
  it.effect("yields the results in the order added, in an array of the caller's own", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      for (const index of range(2500)) yield* group.add(after(index % 3, Effect.succeed(index)))
      ;(yield* group.join).reverse()
      assert.deepStrictEqual(yield* group.join, range(2500))
    })
  )

  it.effect("fails with the tasks' own errors, the earliest first, and catchTag sees only that one", () =>
    Effect.gen(function* () {
      const group = yield* TaskGroup.make<void, NotFound | RateLimited>()
      yield* addAll(group, { a: after(5, new NotFound()), b: after(1, new RateLimited()), c: after(9, Effect.void) })
      assert.deepStrictEqual(yield* reasonsOf(group.join), ["RateLimited", "NotFound"])
      assert.strictEqual(yield* Effect.catchTag(group.join, "RateLimited", () => Effect.succeed(1)), 1)
      yield* failsWith("RateLimited", Effect.catchTag(group.join, "NotFound", Effect.succeed))
    })
  )

  it.effect("gives catchTag nothing if a task died", () =>
    Effect.gen(function* () {
      const group = yield* TaskGroup.make<void, NotFound>()
      yield* addAll(group, { a: Effect.fail(new NotFound()), b: Effect.die("bug") })
      assert.include(yield* reasonsOf(Effect.catchTag(group.join, "NotFound", Effect.succeed)), "died: bug")
    })
  )

  it.effect("keeps every error of 100,000, equal ones too", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      yield* Effect.replicateEffect(group.add(Effect.fail("same")), 100_000)
      yield* group.add(Effect.fail("the one that matters"))
      const reasons = yield* reasonsOf(group.join)
      assert.deepStrictEqual([reasons.length, reasons.at(-1)], [100_001, "the one that matters"])
      assert.lengthOf((yield* group.partition).failures, 100_001)
    })
  )

  it.effect.each([Effect.interrupt, Effect.failCause(Cause.empty)])(
    "dies, naming the task, on an interruption that the group did not cause (%#)",
    (task) =>
      Effect.gen(function* () {
        const group = yield* makeGroup()
        yield* addAll(group, { quitter: task })
        assert.include((yield* defectOf(group.join)).message, '"quitter" was interrupted')
      })
  )

  it.effect("passes on another group's Cancelled, which is a defect where only E has a place", () =>
    Effect.gen(function* () {
      const [group, other] = [yield* makeGroup(), yield* makeGroup({ name: "other" })]
      yield* other.cancel()
      yield* addAll(group, { a: other.add(Effect.void) })
      assert.strictEqual((yield* failsWith("Cancelled", group.join)).primitive, 'TaskGroup "other"')
      assert.deepStrictEqual((yield* outcomesOf(group)).failures, [["a", "died: Cancelled"]])
    })
  )
})

describe("partition", () => {
  it.effect("has every task in exactly one list, in the order added", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      yield* addAll(group, { a: after(3, Effect.fail("no")), b: after(2, Effect.void), c: Effect.die("bug") })
      yield* group.add(Effect.succeed(1))
      assert.deepStrictEqual(yield* outcomesOf(group), {
        successes: [undefined, 1],
        failures: [
          ["a", "no"],
          ["c", "died: bug"]
        ]
      })
    })
  )

  it.effect("lists a stopped task as interrupted, whether or not it had started", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup({ concurrency: 2, onFailure: "failFast" })
      yield* addAll(group, { running: Effect.never, bad: after(1, Effect.fail("no")), waiting: Effect.die("started") })
      assert.deepStrictEqual((yield* outcomesOf(group)).failures, [
        ["running", "interrupted"],
        ["bad", "no"],
        ["waiting", "interrupted"]
      ])
      assert.deepStrictEqual(yield* reasonsOf(group.join), ["no"])
    })
  )

  it.effect("fails only with Cancelled", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      yield* addAll(group, { a: Effect.die("bug") })
      yield* group.cancel("enough")
      const { failures, reason } = yield* failsWith("Cancelled", group.partition)
      assert.deepStrictEqual([reason, failures.map(({ label }) => label)], ["enough", ["a"]])
    })
  )
})

describe("quorum", () => {
  it.effect("yields the first results in the order they came, and the others run on", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      const slow = heldWork()
      yield* addAll(group, { slow: slow.run, a: after(5, Effect.succeed("a")), b: after(3, Effect.succeed("b")) })
      assert.deepStrictEqual(yield* group.quorum(2), ["b", "a"])
      assert.deepStrictEqual([yield* stateOf(group), yield* pendingLabels(group)], ["waiting", ["slow"]])
      yield* slow.finish
      assert.deepStrictEqual(yield* group.join, [undefined, "a", "b"])
      assert.deepStrictEqual(yield* group.quorum(1), ["b"])
    })
  )

  it.effect("fails as join does as soon as it is out of reach, while a smaller one waits on", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      const [a, b, c] = range(3).map(heldWork)
      yield* addAll(group, { a: a.run, b: b.run, c: c.run })
      const [one, two] = [yield* park(group, group.quorum(1)), yield* park(group, group.quorum(2))]
      yield* b.fail("b")
      yield* assertBlocked(group, two)
      yield* a.fail("a")
      assert.deepStrictEqual(yield* reasonsOf(Fiber.join(two)), ["b", "a"])
      yield* assertBlocked(group, one)
      yield* c.finish
      assert.lengthOf(yield* Fiber.join(one), 1)
    })
  )

  it.effect("fails with InsufficientCheckpoints if there are too few tasks and none failed", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      yield* addAll(group, { a: Effect.never, b: Effect.void })
      const { expected, issued, message } = yield* reasonOf("InsufficientCheckpoints", group.quorum(3))
      assert.deepStrictEqual([expected, issued], [3, 2])
      assert.include(message, "Add all the tasks before waiting")
    })
  )

  it.effect("of 0 is empty at once, and a bad size is a defect", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      yield* addAll(group, { a: Effect.never, b: Effect.fail("no") })
      assert.deepStrictEqual(yield* group.quorum(0), [])
      for (const size of [-1, 0.5, NaN, Infinity]) assert.instanceOf(yield* defectOf(group.quorum(size)), RangeError)
    })
  )

  it.effect("stands if it was reached before a stop, and otherwise fails with the stop", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      yield* addAll(group, { a: Effect.succeed(1), b: Effect.never })
      const two = yield* park(group, group.quorum(2))
      yield* group.cancel()
      assert.deepStrictEqual([yield* group.quorum(1), yield* reasonsOf(Fiber.join(two))], [[1], ["Cancelled"]])
    })
  )
})

describe("the shared members", () => {
  it.effect("wait lists the first 100 failures with their labels, counts all, and is bounded", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      for (const index of range(150)) yield* group.add(Effect.fail("x".repeat(9000)), { label: `t${index}` })
      const { message, reason } = yield* failsWith("WaitError", group.wait)
      assert.deepStrictEqual([reason.total, reason.failures.length, reason.failures[99].label], [150, 100, "t99"])
      assert.deepStrictEqual(reasonsIn(reason.failures[0].cause), ["x".repeat(9000)])
      assert.isBelow(message.length, 64_000)
      yield* group.partition
    })
  )

  it.effect("waitFor names running and waiting tasks, and leaves the group open", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup({ concurrency: 1 })
      const work = heldWork()
      yield* addAll(group, { running: work.run, waiting: Effect.void })
      const { message, remaining } = yield* timeOut(group)
      assert.strictEqual(remaining, 2)
      assert.include(message, '"running" for 1s, "waiting" for 1s')
      yield* work.finish
      yield* group.add(Effect.void)
      yield* group.waitFor(0)
    })
  )

  it.effect("Monitor follows it from zero to its end, with metrics and stall warnings", () =>
    withLogs((lines) =>
      Effect.gen(function* () {
        const group = yield* makeGroup({ name: "watched" })
        const changes = yield* Effect.forkChild(Stream.runCollect(Monitor.changes(group)))
        yield* Monitor.metrics(group)
        yield* Monitor.warnWhenStalled(group, { after: "1 minute" })
        yield* TestClock.adjust("1 hour")
        assert.isEmpty(lines)
        const work = heldWork()
        yield* addAll(group, { slow: work.run, bad: Effect.fail("no") })
        yield* TestClock.adjust("1 minute")
        assert.match(lines.join("\n"), /^Warn: TaskGroup "watched": no progress.*"slow" for 1m\.$/)
        const metrics = Object.fromEntries((yield* Metric.snapshot).map(({ id, state }: any) => [id, state]))
        assert.deepStrictEqual(
          [metrics.effect_barriers_remaining.value, metrics.effect_barriers_failures.count],
          [1, 1]
        )
        yield* Effect.all([work.finish, turns(), group.partition])
        const seen = (yield* Fiber.join(changes)).map(({ remaining, state }) => `${state} ${remaining}`)
        assert.deepStrictEqual(seen, ["waiting 0", "waiting 1", "waiting 0", "failed 0"])
      })
    )
  )
})

describe.each(Object.entries(everyWait))("finishing through %s", (_, wait) => {
  it.effect("is not done by zero alone, is final, and makes add a defect", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      yield* group.add(Effect.succeed(1))
      assert.strictEqual(yield* after(3, stateOf(group)), "waiting")
      const outcome = yield* wait(group)
      assert.include((yield* defectOf(group.add(Effect.void, { label: "late" }))).message, '"late" was added after')
      assert.deepStrictEqual([yield* group.cancel(), yield* stateOf(group)], [false, "released"])
      assert.deepStrictEqual(yield* wait(group), outcome)
    })
  )

  it.effect("happens when a suspended wait sees zero, and repeats a failure", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      const work = heldWork()
      yield* group.add(work.run)
      const waiter = yield* park(group, wait(group))
      yield* work.fail("no")
      assert.strictEqual(yield* stateOf(group), "failed")
      assert.deepStrictEqual(yield* Fiber.await(waiter), yield* Effect.exit(wait(group)))
      yield* defectOf(group.add(Effect.void))
    })
  )

  it.effect("lets the caller's forks take their first step", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      yield* Effect.forkChild(group.add(Effect.succeed(1)))
      yield* wait(group)
      assert.deepStrictEqual(yield* group.join, [1])
    })
  )

  it.effect("is not done by a wait that was interrupted", () =>
    Effect.gen(function* () {
      const group = yield* makeGroup()
      const work = heldWork()
      yield* group.add(work.run)
      yield* Fiber.interrupt(yield* park(group, wait(group)))
      yield* work.finish
      assert.deepInclude(yield* group.snapshot, { state: "waiting", waiters: 0 })
    })
  )
})

it.effect("is cancelled from the start in a scope that has closed", () =>
  Effect.gen(function* () {
    const group = yield* Scope.provide(makeGroup(), yield* Effect.scoped(Effect.scope))
    assert.isEmpty(yield* logsOf(failsWith("Cancelled", group.add(Effect.die("started")))))
  })
)
