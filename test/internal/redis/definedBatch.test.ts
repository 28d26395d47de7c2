import { assert } from "@effect/vitest"
import { Cause, Effect, Queue, Schema, Stream } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { readFileSync } from "node:fs"
import { range, storeFailure } from "../../support/helpers.ts"
import { describeWithRedis, soon, storeTests, useRedis } from "../../support/redisSuite.ts"
import { filled, last } from "../batch/tools.ts"
import { indexOf, intercepting, topic } from "./interception.ts"

class BadChunk extends Schema.TaggedError<BadChunk>()("BadChunk", { line: Schema.Int }) {}
const Imports = Batch.define({
  topic,
  data: Schema.Struct({ customer: Schema.String, tags: Schema.Array(Schema.String) }),
  success: Schema.Struct({ rows: Schema.Number }),
  error: BadChunk
})
const data = { customer: "é\0\ud800", tags: [] }

const succeed = (batch, key, rows) => Imports.run({ batch: batch.name, key }, () => Effect.succeed({ rows }), last)

/** By key: a job's value, its error, or else its state. */
const resultsOf = (batch): Effect.Effect<any, any, any> =>
  Effect.map(Stream.runCollect<any, any, any>(batch.jobs()), (jobs) =>
    Object.fromEntries(
      jobs.map(({ cause, key, state, value }) => [key, cause ? Cause.squash(cause) : (value ?? state)])
    )
  )

describeWithRedis("a defined batch on Redis", { concurrent: true }, () => {
  const server = useRedis()
  const test = storeTests(server)

  test("in defined batch format 1 opens whole", { prefix: "d1" }, function* ({ command }) {
    const { commands } = JSON.parse(readFileSync(new URL("defined-batch-format-1.json", import.meta.url), "utf8"))
    for (const each of commands) yield* command(...each)
    const name = "failed: {é}"

    const failed = yield* Imports.open(name, { data })
    const { defect, ...others } = yield* resultsOf(failed)
    assert.deepStrictEqual(
      [failed.data, others],
      [data, { value: { rows: 0.1 + 0.2 }, typed: new BadChunk({ line: 7 }) }]
    )
    assert.include(defect.message, "disk full")
    assert.deepInclude(yield* Distributed.inspect(name), { state: "failed", retriedAs: `${name}#2` })

    const retry = yield* failed.openRetry
    assert.deepStrictEqual(yield* resultsOf(retry), { value: { rows: 0.1 + 0.2 }, typed: "open", defect: "open" })
    yield* Effect.all([succeed(retry, "typed", 1), succeed(retry, "defect", 1), retry.wait])

    // The process that began this retry died before the end of the copy.
    const halfCopied = yield* Imports.open("cancelled#2", { create: false })
    yield* Effect.all([succeed(halfCopied, "open", 3), halfCopied.seal])
    assert.deepInclude(yield* halfCopied.snapshot, { state: "waiting" })
    const completed = yield* (yield* Imports.open("cancelled", { data })).openRetry
    yield* completed.wait
    assert.deepStrictEqual(yield* resultsOf(completed), { value: { rows: 2 }, open: { rows: 3 } })

    const steps = yield* Queue.unbounded<string>()
    yield* Imports.onFinish(({ name, reason, state }) => Queue.offer(steps, `${name} ${reason ?? state}`))
    assert.sameMembers(yield* Effect.replicateEffect(Queue.take(steps), 4), [
      `${name} failed`,
      `${name}#2 released`,
      "cancelled deploy",
      "cancelled#2 released"
    ])
  })

  test("is indexed apart from the plain batches of its topic", {}, function* ({ command, settings }) {
    const definedIndex = `${settings.prefix}:{defined-topic:${topic}}:due`
    const [defined] = yield* Effect.all([Imports.open("defined", { data }), filled([], { topic }, "plain")])
    yield* defined.seal
    assert.deepStrictEqual(yield* command("ZRANGE", indexOf(settings), 0, -1), ["plain"])
    assert.deepStrictEqual(yield* command("ZRANGE", definedIndex, 0, -1), ["defined"])
    yield* Imports.onFinish(() => Effect.void)
    yield* soon(command("EXISTS", definedIndex), (count) => count === 0)
  })

  test("keeps no page and no data among the results that it remembers", {}, function* ({ command, settings }) {
    const batch = yield* Imports.open("batch", { data: { customer: "a customer", tags: [] } })
    yield* Effect.andThen(batch.add(["a", "b"]), succeed(batch, "a", 123.456))
    const reading = Effect.andThen(Imports.open("batch", { create: false }), resultsOf(batch))
    yield* Effect.all([reading, batch.add(["c"]), succeed(batch, "b", 1), batch.seal], { concurrency: 4 })
    yield* Effect.andThen(batch.cancel(), batch.openRetry)
    for (const name of ["batch", "batch%232"]) {
      const key = `${settings.prefix}:{${name}}:state`
      const fields = (yield* command("HKEYS", key)).filter((field) => field.startsWith("session:"))
      assert.notMatch((yield* command("HMGET", key, ...fields)).join(), /123\.456|a customer/)
    }
  })

  test("whose copy has lost a page in a failover is not handed out", {}, function* ({ command, settings }) {
    const keys = range(1200).map(String)
    const stateKey = `${settings.prefix}:{batch%232}:state`
    let pages = 0
    /** The state goes back to what it was before the second page, as on a replica that missed that page. */
    const losing = Effect.fnUntraced(function* (send) {
      const earlier = yield* command("COPY", stateKey, `${stateKey} earlier`).pipe(Effect.as(`${stateKey} earlier`))
      return yield* Effect.tap(send, () => command("RENAME", earlier, stateKey))
    })
    const on = yield* intercepting(server)(settings, (send, call) =>
      call.join().includes('["copyJobs",[{') && ++pages === 2 ? losing(send) : send
    )
    const batch = yield* on(Imports.open("batch", { data }))
    yield* Effect.andThen(batch.add(keys), batch.cancel())
    for (const _call of range(2)) yield* storeFailure("Missing", on(batch.openRetry))

    yield* Distributed.remove("batch#2")
    const retry = yield* on(batch.openRetry)
    assert.deepInclude(yield* retry.progress, { total: keys.length, queued: keys.length })
  })
})
