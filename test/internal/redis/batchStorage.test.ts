import { assert, describe } from "@effect/vitest"
import { Cause, Effect } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { readFileSync } from "node:fs"
import { makeRedisServer } from "../../../src/internal/redis/redisServer.ts"
import { unwatchedCopy } from "../../../src/internal/store/protocol.ts"
import { failedLabels, failsWith, logsOf, range, storeFailure } from "../../support/helpers.ts"
import { storeAt } from "../../support/redis.ts"
import { describeWithRedis, liveTest, soon, storeTests, useRedis, using } from "../../support/redisSuite.ts"
import { listed } from "../batch/operators.ts"
import {
  assertSkipped,
  consumer,
  failAttempt,
  filled,
  jobOf,
  labelsOf,
  last,
  mustNotRun,
  newPrefix,
  notLast,
  sealed,
  stepIs,
  succeed
} from "../batch/tools.ts"
import { requestOf } from "../engine/requests.ts"
import { actionOf, indexOf, intercepting, topic } from "./interception.ts"

describeWithRedis("a batch on Redis", () => {
  const server = useRedis()
  const test = storeTests(server)
  const command = (...args) => Effect.promise(() => server.command(...args))

  const intercepted = intercepting(server)

  describe("what is stored", () => {
    test("state in batch format 1 opens whole", { prefix: "b1" }, function* () {
      const { commands } = JSON.parse(readFileSync(new URL("batch-format-1.json", import.meta.url), "utf8"))
      for (const each of commands) yield* command(...each)
      const name = "open: {é}"
      assert.deepStrictEqual(yield* listed(), ["cancelled", "due", name])

      // The lease of "lapsed" has long expired.
      const { errors, pending, progress, running }: any = yield* Distributed.inspect(name)
      assert.deepStrictEqual(progress, { total: 6, succeeded: 1, failed: 1, running: 1, queued: 3, sealed: true })
      assert.deepStrictEqual(labelsOf(pending), ["failing", "running", "lapsed", "queued"])
      assert.deepStrictEqual(
        [running.map(({ key, process }) => [key, process]), labelsOf(errors)],
        [[["running", "worker 1"]], ["failing"]]
      )
      assert.include(Cause.pretty(errors[0].cause), "timed out")

      const { next } = yield* consumer(topic)
      assert.deepInclude(yield* next, { name: "due", state: "released", succeeded: 1 })
      const batch = yield* Batch.open(name, { topic, onFailure: "collect" })
      yield* Effect.all([assertSkipped(batch, "succeeded", "succeeded"), assertSkipped(batch, "failed", "failed")])
      for (const key of yield* batch.add(["succeeded", "new", ...labelsOf(pending)])) yield* succeed(batch, key)
      assert.deepStrictEqual(yield* failedLabels(batch.wait), ["failed"])
      // The attempt of "worker 1" has lost to a duplicate, and the step waits until that attempt ends.
      const waiting: any = yield* Distributed.inspect(name)
      assert.deepStrictEqual([waiting.finishingStep, waiting.running.length], ["due", 1])
      const worker = yield* makeRedisServer({ send: command } as any, "b1")
      const finish = ["finish", "2bf3a9fc8bd01b61f211773e.1", "running", "interrupted"]
      yield* worker.send(requestOf(name, [finish], { expects: "batch" }), { ...unwatchedCopy, sentAt: Date.now() })
      const { failures, ...summary } = yield* next
      assert.deepStrictEqual(summary, { name, state: "failed", total: 7, succeeded: 6, failed: 1 })
      assert.include(Cause.pretty(failures[0].cause), "disk full")
      assert.strictEqual((yield* failsWith("Cancelled", (yield* Batch.open("cancelled")).wait)).reason, "deploy")
    })

    test(
      "a batch of an unknown version is refused and left untouched, and holds up no other",
      {},
      function* ({ settings }) {
        const batch = yield* filled(["a", "b"], { topic })
        yield* Effect.andThen(failAttempt(batch, "a", notLast), batch.cancel())
        yield* command("HSET", `${settings.prefix}:{batch}:state`, "format", "batch 2")
        const contents = Effect.flatMap(command("KEYS", `${settings.prefix}:{batch}:*`), (keys) =>
          Effect.forEach(keys.sort(), (key) =>
            Effect.all([
              command(/state|jobs/.test(key as string) ? "HGETALL" : "ZCARD", key),
              command("PEXPIRETIME", key)
            ])
          )
        )
        const before = yield* contents
        const logs = yield* logsOf(
          Effect.gen(function* () {
            yield* Effect.all([sealed([], { topic }, "other"), consumer(topic), stepIs("other", "done")])
            assert.deepStrictEqual(yield* listed(), ["other"])
          })
        )
        assert.match(logs.join("\n"), /Warn: .*"batch 2"/)
        const uses = [
          Batch.open("batch"),
          Batch.run(jobOf(batch, "b"), mustNotRun, last),
          batch.add(["c"]),
          batch.seal,
          batch.wait
        ]
        for (const use of [...uses, Distributed.inspect("batch"), Distributed.remove("batch")]) {
          assert.match((yield* storeFailure("UnsupportedFormat", use)).message, /"batch 2".*Upgrade/)
        }
        assert.deepStrictEqual(yield* contents, before)
        assert.include(yield* command("ZRANGE", indexOf(settings), 0, -1), "batch")
      }
    )

    test("list pages through many keys, and keeps to its own prefix", { prefix: "[a]*" }, function* () {
      yield* command("MSET", ...range(5000).flatMap((index) => [`unrelated ${index}`, ""]))
      yield* (yield* using(storeAt(server.url, { prefix: "ab" })))(Batch.open("foreign"))
      const names = range(30).map(String)
      for (const name of names) yield* Effect.scoped(Batch.open(name))
      assert.deepStrictEqual(yield* listed(), names.sort())
    })
  })

  describe("what it costs", () => {
    const commandsSoFar = Effect.map(command("INFO", "stats"), (info) =>
      Number(/total_commands_processed:(\d+)/.exec(info)![1])
    )

    liveTest("no call grows with the batch, from add to cancel and remove", function* () {
      const mostWith = Effect.fnUntraced(function* (size) {
        const most = { commands: 0, bytes: 0 }
        const on = yield* intercepted({ prefix: newPrefix(), lease: "1 hour" }, (send, call) =>
          Effect.map(Effect.all([commandsSoFar, send, commandsSoFar]), ([before, reply, after]: any) => {
            most.commands = Math.max(most.commands, after - before)
            if (call[0] === "EVALSHA") most.bytes = Math.max(most.bytes, call.join("").length + String(reply).length)
            return reply
          })
        )
        const keys = range(size).map((index) => `${100_000 + index}`)
        const batch = yield* on(filled(keys))
        yield* on(Effect.all([succeed(batch, keys[0]), batch.add(keys), Distributed.inspect("batch"), batch.cancel()]))
        yield* on(Distributed.remove("batch"))
        return most
      })
      const [small, large] = [yield* mostWith(2000), yield* mostWith(40_000)]
      // A renewal of the expiry can fall into any call.
      assert.isBelow(large.commands, 1.5 * small.commands)
      assert.isBelow(large.bytes, 1.5 * small.bytes)
      assert.notMatch(yield* command("INFO", "commandstats"), /cmdstat_del:/)
    })

    liveTest("an idle consumer runs as many commands with 2,000 open batches as with 10", function* () {
      const commandsWith = Effect.fnUntraced(function* (size) {
        const settings = { prefix: newPrefix(), lease: 100 }
        const open = (index) => Effect.scoped(Batch.open(`${index}`, { topic }))
        yield* (yield* using(storeAt(server.url, settings)))(Effect.forEach(range(size), open, { concurrency: 100 }))
        const counts: Array<number> = []
        let unfinished = 0
        // Each look waits for what the one before has started, so that a command belongs to one look.
        const on = yield* intercepted(settings, (send, call) => {
          if (actionOf(call) === "raise") return Effect.tap(send, () => Effect.sync(() => unfinished--))
          if (actionOf(call) !== "due") return send
          const counting = Effect.andThen(
            soon(Effect.void, () => unfinished === 0),
            commandsSoFar
          )
          return Effect.map(Effect.all([counting, send]), ([count, names]: any) => {
            counts.push(count)
            unfinished += names.length
            return names
          })
        })
        yield* on(
          Effect.scoped(
            Effect.andThen(
              consumer(topic),
              soon(Effect.void, () => counts.length > 16)
            )
          )
        )
        // The least of a few rounds, since the first also connects.
        return Math.min(...[0, 4, 8, 12].map((from) => counts[from + 4] - counts[from]))
      }, Effect.scoped)
      assert.strictEqual(yield* commandsWith(2000), yield* commandsWith(10))
    })
  })
})
