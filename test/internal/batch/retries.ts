/** `batch.openRetry`. */
import { assert } from "@effect/vitest"
import { Effect, Fiber, Result } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { assertBlocked, heldWork, range, storeFailure } from "../../support/helpers.ts"
import { data, definedConsumer, failImport, importRows, Imports, imports, jobsOf } from "./definedTools.ts"
import { sealedImports, statesOf } from "./definedTools.ts"
import { jobOf, last, stateOf, stepIs } from "./tools.ts"

/** A batch in which "a" has succeeded and "b" has failed. */
const failedBatch = (options?, name?) =>
  Effect.tap(sealedImports(["a", "b"], options, name), (batch) =>
    Effect.all([importRows(batch, "a", 1), failImport(batch, "b")])
  )

export const retries = (test) => {
  test("a retry keeps what succeeded and opens the rest, so that its step sees the whole", function* ({ there }) {
    const { next } = yield* there(definedConsumer())
    const batch = yield* failedBatch()
    assert.notProperty(yield* Effect.andThen(next, Distributed.inspect("batch")), "retriedAs")
    const retry = yield* batch.openRetry
    assert.deepStrictEqual([retry.name, retry.data], ["batch#2", data])
    assert.deepStrictEqual(yield* statesOf(retry), { a: "succeeded", b: "open" })
    assert.deepStrictEqual(yield* importRows(retry, "a", 5), Result.fail("succeeded"))
    yield* there(importRows(retry, "b", 2))
    const { jobs, ...summary } = yield* next
    assert.deepInclude(summary, { name: "batch#2", state: "released", total: 2, succeeded: 2, failures: [], data })
    assert.deepStrictEqual(
      jobs.map(({ value }) => value.rows),
      [1, 2]
    )
    assert.deepInclude(yield* Distributed.inspect("batch"), { state: "failed", retriedAs: "batch#2" })
  })

  test("a retry has the old batch's options, and is unsealed if that was", function* () {
    const batch = yield* imports(["a", "b"], { onFailure: "failFast", idleLimit: "1 hour" })
    yield* failImport(batch, "a")
    const retry = yield* batch.openRetry
    yield* Imports.open("batch#2", { data, onFailure: "failFast", idleLimit: "1 hour", create: false })
    assert.deepInclude(yield* retry.progress, { total: 2, queued: 2, failed: 0, sealed: false })
  })

  test("retries are numbered from the first batch's name, even if that ends in a number", function* () {
    const second = yield* (yield* failedBatch({}, "order #7")).openRetry
    const third = yield* Effect.andThen(second.cancel(), second.openRetry)
    assert.deepStrictEqual([second.name, third.name], ["order #7#2", "order #7#3"])
    assert.deepStrictEqual(yield* jobsOf(third, { state: "succeeded" }), [
      { key: "a", state: "succeeded", value: { rows: 1 } }
    ])
  })

  test("callers at once or later get the same retry, and overwrite none of its jobs", function* ({ there }) {
    const batch = yield* imports(range(700).map(String))
    yield* Effect.andThen(importRows(batch, "0", 1), batch.cancel())
    const other = yield* there(Imports.open("batch", { create: false }))
    const all: any = yield* Effect.all([batch.openRetry, other.openRetry, batch.openRetry], { concurrency: 3 })
    yield* Effect.all([importRows(all[0], "1", 2), failImport(all[1], "2")])
    for (const retry of [...all, yield* other.openRetry]) {
      assert.deepInclude(yield* retry.progress, { total: 700, succeeded: 2, failed: 1, queued: 697 })
    }
  })

  test("a retry with no job left to run finishes at once", function* () {
    const batch = yield* imports(["a"])
    yield* Effect.andThen(importRows(batch, "a", 1), batch.cancel())
    const retry = yield* batch.openRetry
    assert.strictEqual(yield* stateOf(retry), "waiting")
    yield* Effect.andThen(retry.seal, retry.wait)
  })

  test("openRetry waits for an attempt that is still alive", function* ({ there }) {
    const batch = yield* sealedImports(["a"])
    const writing = heldWork()
    const work = () => Effect.uninterruptible(Effect.as(writing.run, { rows: 1 }))
    yield* Effect.forkChild(there(Imports.run(jobOf(batch, "a"), work, last)))
    yield* Effect.andThen(writing.started, batch.cancel())
    const opening = yield* Effect.forkChild(batch.openRetry)
    yield* assertBlocked(batch, opening)
    yield* storeFailure("Missing", Distributed.inspect("batch#2"))
    yield* writing.finish
    assert.deepStrictEqual(yield* statesOf(yield* Fiber.join(opening)), { a: "open" })
  })

  test("openRetry works in a finishing step", function* () {
    yield* Imports.onFinish(({ batch, state }) =>
      state === "released" ? Effect.void : Effect.flatMap(batch.openRetry, (retry) => importRows(retry, "b", 2))
    )
    yield* Effect.all([failedBatch(), stepIs("batch", "done"), stepIs("batch#2", "done")])
    assert.strictEqual((yield* Distributed.inspect("batch#2")).state, "released")
  })

  test("a batch that is open, has succeeded or has no room in its name cannot be retried", function* () {
    const batch = yield* sealedImports(["a"])
    yield* storeFailure("InvalidInput", batch.openRetry)
    yield* importRows(batch, "a", 1)
    yield* storeFailure("InvalidInput", batch.openRetry)
    yield* storeFailure("Missing", Distributed.inspect("batch#2"))
    yield* storeFailure("InvalidInput", (yield* failedBatch({}, "n".repeat(255))).openRetry)
  })

  test("anything else under the retry's name is a mismatch, and stays as it is", function* () {
    const batch = yield* failedBatch()
    for (const occupy of [imports([], {}, "batch#2"), Batch.open("batch#2"), Distributed.waitGroup("batch#2")]) {
      yield* Effect.andThen(occupy, storeFailure("Mismatch", batch.openRetry))
      assert.strictEqual((yield* Distributed.inspect("batch#2")).size, 0)
      yield* Distributed.remove("batch#2")
    }
    yield* batch.openRetry
    // The retry of an earlier batch of the same name is another batch too.
    yield* Distributed.remove("batch")
    yield* storeFailure("Mismatch", (yield* failedBatch()).openRetry)
  })

  test("a retry that is gone is not made again, since its jobs would run twice", function* () {
    const batch = yield* failedBatch()
    yield* Effect.andThen(batch.openRetry, Distributed.remove("batch#2"))
    assert.include((yield* storeFailure("Missing", batch.openRetry)).message, 'its retry "batch#2" was removed')
    yield* storeFailure("Missing", Distributed.inspect("batch#2"))
  })
}
