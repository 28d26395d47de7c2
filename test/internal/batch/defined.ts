/** `Batch.define`: data, values and errors, and who may work on which batch. */
import { assert } from "@effect/vitest"
import { Cause, Context, Effect, Result, Schema, SchemaGetter } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { defectOf, failsWith, heldWork, range, reasonOf, storeFailure } from "../../support/helpers.ts"
import { assertDefect, assertTyped, badChunk, data, definedConsumer, endWith, failImport } from "./definedTools.ts"
import { importRows, Imports, imports, jobsOf, schemas, sealedImports, statesOf } from "./definedTools.ts"
import { consumer, filled, inTime, jobOf, last, mustNotRun, notLast, sealed, stepIs, until } from "./tools.ts"

/** With its quotes, the JSON of this text has just the 16,384 bytes that are allowed. */
const longestText = "é".repeat(8191)

const batchData = (test) => {
  test("every handle, job and step gets the data, and a job gets its whole payload", function* ({ there }) {
    const { next } = yield* there(definedConsumer())
    const batch = yield* sealedImports(["a"])
    const joined = yield* there(Imports.open("batch", { create: false }))
    const payload = { ...jobOf(batch, "a"), rows: 5 }
    const work = ({ customer }, { rows }) => Effect.succeed({ rows: rows + customer.length })
    assert.deepStrictEqual(yield* there(Imports.run(payload, work, last)), Result.succeed({ rows: 7 }))
    const told = yield* next
    assert.deepInclude(told, { name: "batch", state: "released", total: 1, succeeded: 1, failed: 0, failures: [] })
    const inspected = yield* Distributed.inspect("batch")
    for (const holder of [batch, joined, told, told.batch, inspected]) assert.deepStrictEqual(holder.data, data)
  })

  test("joining with other data is a mismatch, but another order of keys is not", function* ({ there }) {
    const Tagged = Batch.define({ data: Schema.Json })
    yield* Tagged.open("batch", { data: { a: [1, { x: 1, y: 2 }], b: {} } })
    yield* there(Tagged.open("batch", { data: { b: {}, a: [1, { y: 2, x: 1 }] } }))
    const others = [{ a: [{ x: 1, y: 2 }, 1], b: {} }, { a: [1, { x: 1, y: 2 }], b: [] }, { b: {} }, null]
    for (const other of others) {
      for (const create of [true, false]) {
        yield* storeFailure("Mismatch", there(Tagged.open("batch", { data: other, create })))
      }
    }
  })

  test("of those who create a batch at once with different data, only one gets it", function* () {
    const open = (customer) => Effect.option(Imports.open("batch", { data: { customer } }))
    const opened = yield* Effect.forEach(["c1", "c2", "c3"], open, { concurrency: "unbounded" })
    const winners = opened.flatMap((one) => (one._tag === "Some" ? [one.value.data] : []))
    assert.deepStrictEqual<unknown>(winners, [(yield* Distributed.inspect("batch")).data])
  })

  test("a name's next batch has its own data", function* ({ there }) {
    for (const customer of ["first", "the second"]) {
      yield* there(Effect.andThen(Distributed.remove("batch"), imports(["a"], { data: { customer } })))
      const work = (given) => Effect.succeed({ rows: given.customer.length })
      const result = yield* Imports.run({ batch: "batch", key: "a" }, work, last)
      assert.deepStrictEqual(result, Result.succeed({ rows: customer.length }))
    }
  })

  test("data that is missing, wrong, unexpected or too large is refused, and creates nothing", function* () {
    const Texts = Batch.define({ data: Schema.String })
    for (const opening of [
      (Imports.open as any)("batch"),
      Imports.open("batch", { data: { customer: 1 } as any }),
      Batch.define().open("batch", { data: "unexpected" as any }),
      Texts.open("batch", { data: `${longestText}x` })
    ]) {
      yield* storeFailure("InvalidInput", opening)
    }
    yield* storeFailure("Missing", Imports.open("batch", { create: false }))
    assert.strictEqual((yield* Texts.open("batch", { data: longestText })).data, longestText)
  })

  test("data or a value that no longer decodes is a mismatch that names the job", function* () {
    const batch = yield* imports(["a", "b", "c"])
    yield* Effect.all([importRows(batch, "a", 1), failImport(batch, "c")])
    const OtherData = Batch.define({ ...schemas, data: { customer: Schema.Int } })
    yield* storeFailure("Mismatch", OtherData.open("batch", { create: false }))
    const running = OtherData.run(jobOf(batch, "b"), () => mustNotRun, notLast)
    assert.include((yield* storeFailure("Mismatch", running)).message, 'job "b"')
    const reader = yield* Batch.define({ ...schemas, success: Schema.String }).open("batch", { data })
    assert.include((yield* storeFailure("Mismatch", jobsOf(reader))).message, 'job "a"')
    assert.deepStrictEqual(yield* statesOf(reader, { state: ["open", "failed"] }), { b: "open", c: "failed" })
  })
}

const values = (test) => {
  test("a job keeps the value of the attempt that counted", function* ({ there }) {
    const batch = yield* sealedImports(["a"])
    const slow = heldWork()
    const work = () => Effect.uninterruptible(Effect.as(slow.run, { rows: 1 }))
    const loser = Effect.andThen(slow.started, Effect.andThen(there(importRows(batch, "a", 2)), slow.finish))
    const [result] = yield* Effect.all([Imports.run(jobOf(batch, "a"), work, last), loser], { concurrency: 2 })
    assert.deepStrictEqual(result, Result.fail("succeeded"))
    assert.deepStrictEqual(yield* jobsOf(batch), [{ key: "a", state: "succeeded", value: { rows: 2 } }])
  })

  test("with no success schema the work may yield anything, and no value is stored", function* () {
    const Bare = Batch.define()
    const batch = yield* Effect.tap(Bare.open("batch"), ({ add }) => add(["a"]))
    const result = yield* Bare.run(jobOf(batch, "a"), () => Effect.succeed(Symbol.iterator), last)
    assert.deepStrictEqual<unknown>(result, Result.succeed(Symbol.iterator))
    assert.deepStrictEqual(yield* jobsOf(batch), [{ key: "a", state: "succeeded", value: undefined }])
  })

  test("a value that is too large or does not encode fails the attempt, and the last one the job", function* () {
    const Texts = Batch.define({ success: Schema.String })
    const batch = yield* Effect.tap(Texts.open("batch"), ({ add }) => add(["a", "b", "c"]))
    const yielding = (key, value, options) => Texts.run(jobOf(batch, key), () => Effect.succeed(value), options)
    yield* storeFailure("InvalidInput", yielding("a", `${longestText}x`, notLast))
    yield* yielding("a", longestText, notLast)
    yield* storeFailure("InvalidInput", yielding("b", 1, last))
    yield* storeFailure("InvalidInput", yielding("c", 1, { lastAttempt: Cause.hasDies }))
    const [a, b, c] = yield* jobsOf(batch)
    assert.strictEqual(a.value, longestText)
    assertDefect(b.cause, 'the value of job "b" cannot be stored')
    assertDefect(c.cause, 'the value of job "c" cannot be stored')
  })

  test("many large values at once are stored and listed whole", function* () {
    const Texts = Batch.define({ success: Schema.String })
    const batch = yield* Texts.open("batch")
    const keys = yield* batch.add(range(40).map((index) => String(index + 10)))
    const run = (key) => Texts.run(jobOf(batch, key), () => Effect.succeed(key.repeat(8000)), last)
    yield* Effect.forEach(keys, run, { concurrency: "unbounded" })
    const expected = keys.map((key) => ({ key, state: "succeeded", value: key.repeat(8000) }))
    assert.deepStrictEqual(yield* jobsOf(batch), expected)
  })

  test("a schema can use services, which a handle keeps from when it was opened", function* () {
    class Offset extends Context.Service<Offset, number>()("Offset") {}
    const shift = (sign) => SchemaGetter.transformEffect((count: number) => Offset.useSync((by) => count + sign * by))
    const Shifted = Schema.Int.pipe(Schema.decodeTo(Schema.Int, { decode: shift(-1), encode: shift(1) }))
    const Counts = Batch.define({ data: Shifted, success: Shifted })
    const withOffset = Effect.provideService(Offset, 100)
    const batch = yield* withOffset(Effect.tap(Counts.open("batch", { data: 1 }), ({ add }) => add(["a"])))
    yield* withOffset(Counts.run(jobOf(batch, "a"), (count) => Effect.succeed(count + 1), last))
    assert.deepStrictEqual(yield* jobsOf(batch), [{ key: "a", state: "succeeded", value: 2 }])
    assert.strictEqual((yield* Distributed.inspect("batch")).data, 101)
  })
}

const errors = (test) => {
  test("an error that matches comes back typed: in jobs, in the summary and in a wait's error", function* ({ there }) {
    const { next } = yield* there(definedConsumer())
    const batch = yield* sealedImports(["a"])
    const error = badChunk(7)
    yield* endWith(batch, "a", Cause.fail(badChunk(6)), notLast)
    assert.strictEqual(yield* Effect.flip(Imports.run(jobOf(batch, "a"), () => error, last)), error)
    const told = yield* next
    const waited = yield* reasonOf("CheckpointFailed", batch.wait)
    const limited = yield* reasonOf("CheckpointFailed", batch.waitFor("1 hour"))
    for (const { failures } of [told, waited, limited]) {
      assert.hasAllKeys(failures[0], ["label", "cause"])
      assertTyped(failures[0].cause, error)
    }
    assertTyped(told.jobs[0].cause, error)
  })

  test("the failures in Cancelled and WaitTimeout are typed too, also one from batch.fail", function* () {
    const batch = yield* imports(["a", "b"])
    yield* batch.fail("a", Cause.fail(badChunk()))
    const timeout = yield* until(Effect.flip(batch.waitFor(1)), ({ failures }) => failures.length > 0)
    yield* batch.cancel("enough")
    const cancelled = [yield* failsWith("Cancelled", batch.wait), yield* failsWith("Cancelled", batch.add(["c"]))]
    for (const { failures } of [timeout, ...cancelled]) assertTyped(failures[0].cause, badChunk())
    assert.strictEqual(cancelled[0].reason, "enough")
  })

  test("any other error comes back as a defect with its text", function* () {
    const batch = yield* imports(["a", "b", "c", "d", "e"])
    yield* Effect.all([
      failImport(batch, "a", new Error("timed out")),
      endWith(batch, "b", Cause.die(badChunk(1, "thrown"))),
      failImport(batch, "c", badChunk(1, "too long ".repeat(2000))),
      Batch.fail(jobOf(batch, "d"), Cause.fail(badChunk(1, "dead letter"))),
      batch.fail("e", Cause.interrupt())
    ])
    const jobs = yield* jobsOf(batch)
    const texts = ["timed out", "thrown", "too long", "dead letter", "interrupted"]
    texts.forEach((text, index) => assertDefect(jobs[index].cause, text))
  })

  test("an error that no longer decodes is a defect with its text", function* () {
    yield* failImport(yield* imports(["a"]), "a")
    for (const error of [Schema.Int, undefined]) {
      const [job] = yield* jobsOf(yield* Batch.define({ ...schemas, error }).open("batch", { data }))
      assertDefect(job.cause, "no header")
    }
  })

  test("every failed job keeps its error, also beyond the 100 that a summary lists", function* () {
    const { next } = yield* definedConsumer()
    const keys = range(120).map(String)
    const batch = yield* sealedImports(keys)
    yield* Effect.forEach(keys, (key) => failImport(batch, key, badChunk(Number(key))), { concurrency: "unbounded" })
    const { failures, jobs } = yield* next
    assert.deepStrictEqual([failures.length, jobs.length], [100, 120])
    for (const { cause, key } of jobs) assertTyped(cause, badChunk(Number(key)))
  })

  test("at the idleLimit a job keeps its latest error, and a lost job is a defect", function* () {
    const batch: any = yield* inTime(function* (idleLimit, name) {
      const opened = yield* imports(["a", "b"], { idleLimit }, name)
      yield* endWith(opened, "a", Cause.fail(badChunk()), notLast)
      return opened
    })
    const { failures } = yield* reasonOf("CheckpointFailed", batch.wait)
    for (const [a, b] of [failures, yield* jobsOf(batch, { state: "failed" })]) {
      assertTyped(a.cause, badChunk())
      assertDefect(b.cause, "The queue lost it")
    }
  })
}

const kinds = (test) => {
  test("a definition that differs in its topic, data or success is a mismatch, and changes nothing", function* () {
    const batch = yield* imports(["a"])
    for (const change of [{ topic: "other" }, { topic: undefined }, { data: undefined }, { success: undefined }]) {
      const Other: any = Batch.define({ ...schemas, ...change })
      yield* storeFailure("Mismatch", Other.open("batch", { create: false }))
      yield* storeFailure(
        "Mismatch",
        Other.run(jobOf(batch, "a"), () => mustNotRun, last)
      )
    }
    const { message } = yield* storeFailure("Mismatch", Batch.run(jobOf(batch, "a"), mustNotRun, last))
    assert.include(message, 'a definition with topic "imports", data and a success schema, and the caller has no def')
    assert.deepInclude(yield* batch.progress, { queued: 1 })
  })

  test("a definition does not work on a plain batch", function* () {
    const batch = yield* filled(["a"], { topic: "imports" })
    yield* storeFailure("Mismatch", Imports.open("batch", { data }))
    yield* storeFailure("Mismatch", importRows(batch, "a", 1))
    yield* storeFailure("Mismatch", Batch.define({ topic: "imports" }).open("batch"))
  })

  test("Batch.open joins a defined batch, and shows no encoded values or errors", function* ({ there }) {
    const batch = yield* imports(["a", "b", "c"])
    yield* Effect.all([importRows(batch, "a", 1), failImport(batch, "b")])
    yield* endWith(batch, "c", Cause.fail(badChunk()), notLast)
    const operator: Batch.Batch = yield* there(Batch.open("batch"))
    assert.deepStrictEqual(yield* jobsOf(operator, { state: ["succeeded", "failed"] }), [
      { key: "a", state: "succeeded" },
      { key: "b", state: "failed" }
    ])
    const inspected = yield* Distributed.inspect("batch")
    const { failures } = yield* failsWith("Cancelled", Effect.andThen(operator.cancel(), operator.wait))
    for (const [failure] of [inspected.failures, inspected.errors, failures]) {
      assert.hasAllKeys(failure, ["label", "cause"])
    }
  })

  test("on one topic, Batch.onFinish gets the plain batches and a definition the defined ones", function* () {
    const consumers = [yield* consumer("imports"), yield* definedConsumer()]
    yield* Effect.all([sealed([], { topic: "imports" }, "plain"), sealedImports([], {}, "defined")])
    yield* Effect.all([stepIs("plain", "done"), stepIs("defined", "done")])
    assert.deepStrictEqual(
      consumers.map(({ all }) => all.map(({ name }) => name)),
      [["plain"], ["defined"]]
    )
  })

  test("a consumer with another definition warns once, and leaves the step to the right one", function* ({ logs }) {
    const wrong = yield* definedConsumer(Batch.define({ topic: "imports" }))
    yield* Effect.andThen(
      sealedImports([]),
      until(Effect.void, () => logs.length > 0)
    )
    yield* Effect.andThen(definedConsumer(), stepIs("batch", "done"))
    assert.isEmpty(wrong.all)
    assert.lengthOf(logs, 1)
    assert.match(logs[0], /^Warn: Mismatch.*Batch "batch"/)
  })

  test("a defined batch's keys have up to 1,024 bytes, and a plain one's 256 characters", function* () {
    const keys = ["a".repeat(1024), `${"é".repeat(511)}ab`, `${"é".repeat(511)}ac`]
    const batch = yield* sealedImports(keys)
    for (const key of ["a".repeat(1025), "é".repeat(513), "", "\ud800"]) {
      yield* storeFailure("InvalidInput", batch.add([key]))
      yield* storeFailure("InvalidInput", importRows(batch, key, 1))
    }
    yield* Effect.all([importRows(batch, keys[0], 1), failImport(batch, keys[1])])
    yield* Batch.fail(jobOf(batch, keys[2]), Cause.fail("dead letter"))
    assert.deepStrictEqual(Object.keys(yield* statesOf(batch)), keys)
    const { failures } = yield* reasonOf("CheckpointFailed", batch.wait)
    assert.deepStrictEqual([failures[0].label, failures[1].label], keys.slice(1))
    yield* storeFailure("InvalidInput", filled(["a".repeat(257)], {}, "plain"))
  })

  test("misuse that only JavaScript allows is a defect that says what is wrong", function* () {
    const batch = yield* imports(["a"])
    const untyped: any = Imports
    for (const [misuse, text] of [
      [Effect.sync(() => Batch.define({ success: String as any })), "success must be a Schema"],
      [Effect.sync(() => Batch.define({ data: { customer: "text" } as any })), "data must be a Schema"],
      [(Batch.define() as any).onFinish(() => Effect.void), "needs a topic"],
      [untyped.open("other", { data, topic: "other" }), "takes no topic"],
      [untyped.run(jobOf(batch, "a"), Effect.void, notLast), "must be a function"],
      [untyped.run(jobOf(batch, "a"), async () => {}, notLast), "must be an Effect"]
    ]) {
      assert.include((yield* defectOf(misuse)).message, text)
    }
    assert.deepInclude(yield* batch.progress, { queued: 1 })
  })
}

export const defined = (test) => {
  for (const suite of [batchData, values, errors, kinds]) suite(test)
}
