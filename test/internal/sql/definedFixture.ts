import { assert } from "@effect/vitest"
import { Cause, Effect, Queue, Schema, Stream } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { type Database, sqlTests } from "../../support/sqlSuite.ts"
import { jobOf, labelsOf, last } from "../batch/tools.ts"

const BadChunk = Schema.TaggedStruct("BadChunk", { line: Schema.Int })
const data = Schema.Struct({ customer: Schema.String })
const Imports = Batch.define({ topic: "imports", data, success: Schema.Json, error: BadChunk })

const jobsByKey = (batch) =>
  Effect.map(Stream.runCollect(batch.jobs()), (jobs: Array<any>) =>
    Object.fromEntries(jobs.map(({ key, ...job }) => [key, job]))
  )

export const definedFixture = (database: Database) =>
  sqlTests(database)("opens the fixture of defined batches", {}, function* ({ query }) {
    const lines = readFileSync(join(import.meta.dirname, "defined-batch-1.sql"), "utf8").split("\n")
    for (const line of lines.filter((text) => text.startsWith("INSERT"))) yield* query(line.replace("fixture_", "@"))
    const succeeded = (value) => ({ state: "succeeded", value })
    const oddValue = { age: null, cause: "rain", list: [], text: "\u0000\ud800" }

    // "import" was cancelled, and has been retried.
    const first = yield* Imports.open("import", { data: { customer: "acme" }, create: false })
    const { untyped, ...others } = yield* jobsByKey(first)
    assert.deepStrictEqual(others, {
      value: succeeded(oddValue),
      typed: { state: "failed", cause: Cause.fail(BadChunk.make({ line: 7 })) },
      cancelled: { state: "cancelled" }
    })
    assert.isTrue(Cause.hasDies(untyped.cause))
    assert.include(Cause.pretty(untyped.cause), "disk full")
    assert.deepInclude(yield* Distributed.inspect("import"), { reason: "a bug", retriedAs: "import#2" })

    // In the retry, the job "cancelled" has committed in a transaction, and nobody had counted that.
    const retry = yield* first.openRetry
    assert.deepStrictEqual(yield* jobsByKey(retry), {
      value: succeeded(oddValue),
      cancelled: succeeded([2]),
      typed: { state: "open" },
      untyped: { state: "open" }
    })
    assert.deepStrictEqual(labelsOf((yield* Distributed.inspect("import#2")).errors), ["typed"])
    for (const key of ["typed", "untyped"]) yield* Imports.transact(jobOf(retry, key), Effect.succeed, last)

    // The copy of "half" had stopped after its open job "b".
    const completed = yield* (yield* Imports.open("half", { create: false })).openRetry
    assert.deepStrictEqual(yield* jobsByKey(completed), { a: succeeded(1), b: { state: "open" } })

    const steps = yield* Queue.unbounded<string>()
    yield* Imports.onFinish(({ data, name, state }) => Queue.offer(steps, `${name} of ${data.customer}: ${state}`))
    assert.sameMembers(yield* Effect.replicateEffect(Queue.take(steps), 3), [
      "half of acme: cancelled",
      "import of acme: cancelled",
      "import#2 of acme: released"
    ])
  })
