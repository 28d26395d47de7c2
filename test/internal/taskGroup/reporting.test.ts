import { assert, describe, it } from "@effect/vitest"
import { Cause, Effect, Exit, Fiber, Stream } from "effect"
import { TaskGroup } from "effect-barriers"
import { defectOf, logsOf, range, turns, withLogs } from "../../support/helpers.ts"
import { addAll, makeGroup, outcomesOf, reasonsOf } from "../../support/tasks.ts"

describe("a failure that add refuses a forked producer with", () => {
  const produce = (group) => addAll(group, { bad: Effect.fail("disk full"), next: Effect.void })
  const logsOfOwner = (use, options?) =>
    logsOf(Effect.exit(Effect.scoped(Effect.flatMap(makeGroup({ onFailure: "failFast", ...options }), use))))

  it.effect.each([{}, { concurrency: 1, capacity: 0 }])("is logged if nobody waits (%j)", (options) =>
    Effect.gen(function* () {
      const late = (group) =>
        addAll(group, { bad: Effect.andThen(turns(1), Effect.fail("disk full")), a: turns(3), b: turns(3) })
      for (const producer of [produce, late]) {
        const lines = yield* logsOfOwner((group) => Effect.andThen(Effect.forkChild(producer(group)), turns()), options)
        assert.match(lines.join("\n"), /^Warn: TaskGroup: closed with failures that nobody saw.*"bad": .*disk full/s)
      }
    })
  )

  it.effect("is not logged if it reaches the owner of the scope, or a wait", () =>
    Effect.gen(function* () {
      assert.isEmpty(yield* logsOfOwner((group) => Effect.flatMap(Effect.forkChild(produce(group)), Fiber.join)))
      assert.isEmpty(yield* logsOfOwner((group) => Effect.timeout(Effect.fn("produce")(produce)(group), "1 day")))
      assert.isEmpty(
        yield* logsOfOwner((group) => Effect.andThen(Effect.forkChild(produce(group)), Effect.ignore(group.join)))
      )
    })
  )

  it.effect("is logged if the scope closes with another failure that only looks the same", () =>
    Effect.gen(function* () {
      const lines = yield* logsOfOwner((group) =>
        Effect.all([Effect.forkChild(produce(group)), turns(), Effect.fail("disk full")])
      )
      assert.match(lines.join("\n"), /"bad": .*disk full/)
    })
  )
})

describe("an add after the group has finished", () => {
  it.effect("is logged when a join overtakes a forked producer", () =>
    withLogs((lines) =>
      Effect.gen(function* () {
        const group = yield* makeGroup({ name: "rows" })
        const task = Effect.promise(() => Promise.resolve())
        yield* Effect.forkChild(Effect.forEach(range(5000), (row) => group.add(task, { label: `row ${row}` })))
        const { length } = yield* group.join
        assert.isBelow(length, 5000)
        return length
      }).pipe(
        Effect.scoped,
        Effect.flatMap((length) =>
          Effect.sync(() => {
            assert.lengthOf(lines, 1)
            assert.include(lines[0], `Warn: TaskGroup "rows": "row ${length}" was added after the group finished`)
          })
        )
      )
    )
  )

  it.effect("is a defect with the same words as its log", () =>
    withLogs((lines) =>
      Effect.gen(function* () {
        const group = yield* makeGroup()
        yield* group.join
        const { message } = yield* defectOf(group.add(Effect.void))
        assert.deepStrictEqual(lines, [`Warn: ${message}`])
      })
    )
  )
})

describe("a reason that is passed on", () => {
  const throughStages = Effect.fnUntraced(function* (failures, passOn, options?) {
    let stage = yield* makeGroup(options)
    for (const failure of failures) yield* stage.add(failure)
    for (const _ of range(3)) {
      const [before, next] = [stage, yield* makeGroup()]
      yield* Effect.replicateEffect(next.add(passOn(before)), 50)
      stage = next
    }
    return stage
  })

  const ways = {
    join: (stage) => stage.join,
    "join under Effect.fn": Effect.fn("stage")((stage) => stage.join),
    "join under a timeout": (stage) => Effect.timeout(stage.join, "1 day"),
    "join with a finalizer": (stage) =>
      Effect.andThen(
        Effect.addFinalizer(() => turns(1)),
        stage.join
      ),
    quorum: (stage) => stage.quorum(1),
    "a stream": (stage) =>
      Stream.runDrain(TaskGroup.stream(range(3), () => stage.join, { concurrency: 3, onFailure: "collect" }))
  }

  describe.each(Object.entries(ways))("by %s", (_, passOn) => {
    it.effect("appears once after three stages of 50 tasks, and each task is still a failure", () =>
      Effect.gen(function* () {
        const last = yield* throughStages([Effect.fail("no")], passOn)
        assert.deepStrictEqual(yield* reasonsOf(Effect.raceFirst(last.join, Effect.never)), ["no"])
        assert.deepStrictEqual((yield* outcomesOf(last)).failures, Array(50).fill([undefined, "no"]))
      })
    )

    it.effect("appears once for each task that raised it, also if they shared one effect", () =>
      Effect.gen(function* () {
        const [same, bug] = [Effect.fail("same"), Effect.die("bug")]
        const last = yield* throughStages([same, same, bug], passOn)
        const reasons = yield* reasonsOf(last.join)
        assert.deepStrictEqual(
          reasons.map((reason) => reason.replace("died: ", "")),
          ["same", "same", "bug"]
        )
      })
    )
  })

  it.effect("by the add of a stopped group appears once, and so does its Cancelled", () =>
    Effect.gen(function* () {
      const [stopped, feeders] = [yield* makeGroup(), yield* makeGroup()]
      yield* Effect.andThen(stopped.add(Effect.fail("no")), stopped.cancel())
      yield* Effect.replicateEffect(feeders.add(stopped.add(Effect.void)), 50)
      assert.deepStrictEqual(yield* reasonsOf(feeders.join), ["no", "Cancelled"])
    })
  )

  it.effect("equals the task's own, with its annotations", () =>
    Effect.gen(function* () {
      for (const task of [Effect.fail("no"), Effect.die("bug"), Effect.fn("named")(() => Effect.fail("no"))()]) {
        const group = yield* makeGroup()
        let own
        yield* group.add(Effect.tapCause(task, (cause) => Effect.sync(() => (own = cause))))
        const exit: any = yield* Effect.exit(group.join)
        assert.deepStrictEqual(exit, Exit.failCause(own))
        assert.strictEqual(Cause.pretty(exit.cause).split("\n")[0], Cause.pretty(own).split("\n")[0])
      }
    })
  )
})
