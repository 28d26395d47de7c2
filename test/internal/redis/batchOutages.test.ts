import { assert, describe } from "@effect/vitest"
import { Cause, Deferred, Effect, Fiber } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { RedisError } from "effect/persistence/Redis"
import { failsWith, heldWork, logsOf, range, storeFailure } from "../../support/helpers.ts"
import { storeAt } from "../../support/redis.ts"
import { describeWithRedis, liveTest, soon, storeTests, useRedis, using } from "../../support/redisSuite.ts"
import {
  assertProgress,
  consumer,
  failAttempt,
  filled,
  hold,
  labelsOf,
  last,
  mustNotRun,
  newPrefix,
  notLast,
  sealed,
  stepIs,
  succeed
} from "../batch/tools.ts"
import { actionOf, indexOf, intercepting, topic } from "./interception.ts"

const cut = Effect.fail(new RedisError({ cause: new Error("The connection was cut") }))
/** No request is retried after this, so a process that gets it from some call on is as good as dead at once. */
const dead = Effect.fail(new RedisError({ cause: new Error("NOAUTH This process is dead") }))

describeWithRedis("a batch on Redis", () => {
  const server = useRedis()
  const test = storeTests(server)
  const command = (...args) => Effect.promise(() => server.command(...args))

  const intercepted = intercepting(server)

  describe("when replies are lost and processes die", { concurrent: true }, () => {
    /** A producer and a worker, whose queue delivers again whatever they have not acknowledged. */
    const produceAndWork = Effect.fnUntraced(function* (acknowledged: Set<string>, runs: Array<string> = []) {
      const attempt = (key, outcome) =>
        Batch.run(
          { batch: "batch", key },
          Effect.andThen(
            Effect.sync(() => runs.push(key)),
            outcome
          ),
          last
        )
      const tasks = {
        produce: Effect.scoped(sealed(["bad", "good"], { topic })),
        bad: Effect.catchIf(
          attempt("bad", Effect.fail("no")),
          (error) => error === "no",
          () => Effect.void
        ),
        good: attempt("good", Effect.void)
      }
      for (const [name, task] of Object.entries<any>(tasks)) {
        if (acknowledged.has(name)) continue
        yield* task
        // A queue that gives up on a job tells the batch, since the store may not have heard of its last attempt.
        if (name === "bad")
          yield* Effect.scoped(Effect.flatMap(Batch.open("batch"), ({ fail }) => fail("bad", Cause.fail("no"))))
        acknowledged.add(name)
      }
    })
    const assertSummary = ({ failures, ...rest }) =>
      assert.deepStrictEqual(
        [rest, labelsOf(failures)],
        [{ name: "batch", state: "failed", total: 2, succeeded: 1, failed: 1 }, ["bad"]]
      )
    const indexEmpties = (settings) => soon(command("EXISTS", indexOf(settings)), (count) => count === 0)

    /** Runs a trial for the first call, the second and so on, until one says that there was no such call. */
    const forEachCall = Effect.fnUntraced(function* (trial) {
      for (let from = 0; ; from += 6) {
        const reached = yield* Effect.forEach(
          range(6),
          (index) => Effect.scoped(Effect.gen(() => trial(from + index))),
          { concurrency: 6 }
        )
        if (reached.includes(false)) return assert.isAbove(from, 6)
      }
    })

    liveTest("whichever reply is lost, each job and the step run once", function* () {
      yield* forEachCall(function* (lost) {
        const settings = { prefix: newPrefix() }
        let calls = 0
        const on = yield* intercepted(settings, (send) =>
          calls++ === lost ? Effect.andThen(Effect.exit(send), cut) : send
        )
        const runs: Array<string> = []
        yield* on(produceAndWork(new Set(), runs))
        const { all } = yield* on(consumer(topic))
        yield* indexEmpties(settings)
        assert.deepStrictEqual([runs, all.length], [["bad", "good"], 1])
        assertSummary(all[0])
        return calls > lost
      })
    })

    liveTest("after whichever call a producer or a worker dies, the redelivery makes the step due", function* () {
      yield* forEachCall(function* (fatal) {
        const settings = { prefix: newPrefix(), lease: 400 }
        let calls = 0
        const dying = yield* intercepted(settings, (send) =>
          calls++ < fatal ? send : calls === fatal + 1 ? Effect.andThen(Effect.exit(send), dead) : dead
        )
        const [acknowledged, next] = [new Set<string>(), yield* using(storeAt(server.url, settings))]
        yield* logsOf(Effect.exit(dying(produceAndWork(acknowledged))))
        yield* next(produceAndWork(acknowledged))
        const [name, lookAt] = (yield* command("ZRANGE", indexOf(settings), 0, -1, "WITHSCORES")).flat()
        // The step waits for the lease of a dead worker's attempt.
        const hasAttempt = (yield* command("EXISTS", `${settings.prefix}:{batch}:open`)) === 1
        const dueBy = Date.now() + 1 + (hasAttempt ? settings.lease : 0)
        assert.deepStrictEqual([name, Number(lookAt) <= dueBy], ["batch", true])
        assertSummary(yield* (yield* next(consumer(topic))).next)
        yield* indexEmpties(settings)
        return calls > fatal
      })
    })

    liveTest("after whichever call a consumer dies, another finishes the step and clears the index", function* () {
      const trial = Effect.fnUntraced(function* (fatal) {
        const settings = { prefix: newPrefix(), lease: 400 }
        const [next, death] = [yield* using(storeAt(server.url, settings)), Deferred.makeUnsafe<void>()]
        let calls = 0
        const dying = yield* intercepted(settings, (send) =>
          calls++ > fatal
            ? dead
            : calls <= fatal
              ? send
              : Effect.andThen(
                  Effect.onExit(send, () => Deferred.succeed(death, undefined)),
                  dead
                )
        )
        yield* next(produceAndWork(new Set()))
        const first = yield* dying(consumer(topic))
        yield* Deferred.await(death)
        const second = yield* next(consumer(topic))
        yield* Effect.all([next(stepIs("batch", "done")), indexEmpties(settings)])
        assertSummary([...first.all, ...second.all][0])
      })
      yield* logsOf(Effect.forEach(range(12), (fatal) => Effect.scoped(trial(fatal)), { concurrency: 6 }))
    })

    liveTest(
      "a consumer finds a batch whose process died between its end and the index, with no redelivery",
      function* () {
        const settings = { prefix: newPrefix(), lease: 400 }
        const next = yield* using(storeAt(server.url, settings))
        yield* next(Effect.forEach(["batch", "open 1", "open 2"], (name) => filled(["a"], { topic }, name)))
        let isDead = false
        const dying = yield* intercepted(settings, (send, call) => {
          isDead ||= actionOf(call) === "lower"
          return isDead ? dead : send
        })
        yield* storeFailure("OutcomeUnknown", (yield* dying(Batch.open("batch", { create: false }))).cancel())
        assert.deepInclude(yield* (yield* next(consumer(topic))).next, { name: "batch", state: "cancelled" })
      }
    )

    liveTest("a consumer that cannot ask what is due warns once, and carries on when it can", function* () {
      let refusals = 0
      const on = yield* intercepted({ prefix: newPrefix(), lease: 400 }, (send, call) =>
        actionOf(call) === "due" && refusals++ < 3 ? dead : send
      )
      const logs = yield* logsOf(on(Effect.all([sealed([], { topic }), consumer(topic), stepIs("batch", "done")])))
      assert.lengthOf(logs, 1)
      assert.match(logs[0], /^Warn: .*"imports".*NOAUTH/)
    })

    liveTest("a step that is granted after its consumer has closed is given back", function* () {
      const settings = { prefix: newPrefix(), lease: "1 hour" } as const
      const [other, stall] = [yield* using(storeAt(server.url, settings)), heldWork()]
      const slow = yield* intercepted(settings, (send, call) =>
        actionOf(call) === "raise" ? Effect.andThen(stall.run, send) : send
      )
      yield* other(sealed([], { topic }))
      yield* slow(
        Effect.scoped(
          Effect.andThen(
            consumer(topic, () => mustNotRun),
            stall.started
          )
        )
      )
      yield* Effect.all([
        other(stepIs("batch", "running")),
        stall.finish,
        other(consumer(topic)),
        other(stepIs("batch", "done"))
      ])
    })

    for (const [what, isStalled] of [
      ["before it reads the index", (action, hasRun) => hasRun && action === "score"],
      ["before it drops the entry", (action, hasRun) => hasRun && action === "raise"]
    ] as const) {
      liveTest(`a consumer that stalls after a step, ${what}, spares the name's next batch`, function* () {
        const settings = { prefix: newPrefix() }
        const [other, stall, dropped] = [
          yield* using(storeAt(server.url, settings)),
          heldWork(),
          Deferred.makeUnsafe<void>()
        ]
        let hasRun = false
        const stalling = yield* intercepted(settings, (send, call) => {
          // Only the stalled step is of interest, so this consumer finds nothing more.
          if (hasRun && actionOf(call) === "due") return Effect.succeed([])
          return isStalled(actionOf(call), hasRun) ? Effect.andThen(stall.run, send) : send
        })
        yield* other(sealed([], { topic }))
        const consuming = Effect.andThen(
          consumer(topic, () => Effect.sync(() => (hasRun = true))),
          Deferred.await(dropped)
        )
        const fiber = yield* Effect.forkChild(stalling(Effect.scoped(consuming)))
        yield* Effect.all([stall.started, other(Distributed.remove("batch"))])
        yield* (yield* other(filled(["a"], { topic }))).cancel()
        // Closing the consumer's scope awaits the end of its step.
        yield* Effect.all([stall.finish, Deferred.succeed(dropped, undefined), Fiber.join(fiber)])
        assert.deepStrictEqual(yield* command("ZRANGE", indexOf(settings), 0, -1), ["batch"])
      })
    }

    test(
      "attempts run on through an outage longer than their lease, and then count or are stopped",
      { lease: 400 },
      function* ({ directly, proxy }) {
        const batch = yield* directly(sealed(["counts", "loses"]))
        const [counts, loses] = [yield* hold(batch, "counts"), yield* hold(batch, "loses")]
        proxy.goDown()
        yield* soon(batch.progress, ({ running }) => running === 0)
        yield* directly(succeed(batch, "loses"))
        proxy.isDown = false
        yield* Effect.all([loses.assertStopped("succeeded"), counts.succeed, batch.wait])
      }
    )

    test(
      "in an outage the work's error passes through, and a success is not claimed",
      { outageLimit: 1000 },
      function* ({ directly, proxy }) {
        const batch = yield* directly(sealed(["bad", "good"]))
        const [bad, good] = [yield* hold(batch, "bad", last), yield* hold(batch, "good")]
        proxy.goDown()
        const [error, refusal]: any = yield* Effect.all([bad.fail("no"), failsWith("StoreError", good.succeed)], {
          concurrency: 2
        })
        assert.deepStrictEqual([error, refusal.reason._tag === "Missing"], ["no", false])
        yield* assertProgress(batch, { succeeded: 0, failed: 0 })
      }
    )

    test("steps fall due in the order in which their batches ended", {}, function* ({ settings }) {
      for (const name of ["c", "a", "b"]) yield* Effect.andThen(sealed([], { topic }, name), Effect.sleep(5))
      assert.deepStrictEqual(yield* command("ZRANGE", indexOf(settings), 0, -1), ["c", "a", "b"])
    })

    test(
      "no key is left after the retention, however a batch ended",
      { retention: 500, lease: 400 },
      function* ({ keys }) {
        yield* consumer(topic)
        for (const options of [{ topic }, {}]) {
          const ends = { finished: (batch) => succeed(batch, "c"), cancelled: (batch) => batch.cancel() }
          for (const [name, end] of Object.entries(ends)) {
            const batch = yield* sealed(["a", "b", "c"], options, `${name} ${"topic" in options}`)
            yield* Effect.all([
              succeed(batch, "a"),
              failAttempt(batch, "b", last),
              failAttempt(batch, "c", notLast),
              end(batch)
            ])
          }
          yield* Batch.open(`abandoned ${"topic" in options}`, { ...options, idleLimit: 100 })
        }
        yield* Effect.andThen(Batch.open("removed", { topic, idleLimit: 100 }), Distributed.remove("removed"))
        yield* soon(keys, (left) => left.length === 0)
      }
    )
  })
})
