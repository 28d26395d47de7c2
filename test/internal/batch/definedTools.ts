import { assert } from "@effect/vitest"
import { Cause, Effect, Queue, Schema, Stream } from "effect"
import * as Batch from "effect-barriers/Batch"
import { jobOf, last, notLast } from "./tools.ts"

export class BadChunk extends Schema.TaggedError<BadChunk>()("BadChunk", { line: Schema.Int, why: Schema.String }) {}

export const badChunk = (line = 1, why = "no header") => new BadChunk({ line, why })

export const schemas = {
  topic: "imports",
  data: Schema.Struct({ customer: Schema.String }),
  success: Schema.Struct({ rows: Schema.Int }),
  error: BadChunk
}
export const Imports = Batch.define(schemas)
export const data = { customer: "c1" }

/** Opens a batch of `Imports` and adds the keys. */
export const imports = (keys, options = {}, name = "batch") =>
  Effect.tap(Imports.open(name, { data, ...options }), ({ add }) => add(keys))

/** The same, and seals it. */
export const sealedImports = (keys, options?, name?) => Effect.tap(imports(keys, options, name), ({ seal }) => seal)

export const importRows = (batch, key, rows) => Imports.run(jobOf(batch, key), () => Effect.succeed({ rows }), notLast)

/** An attempt whose work ends with the cause. */
export const endWith = (batch, key, cause, options = last) =>
  Effect.exit(Imports.run(jobOf(batch, key), () => Effect.failCause(cause), options))

export const failImport = (batch, key, error: unknown = badChunk()) => endWith(batch, key, Cause.fail(error))

/** The batch's jobs, in the order of their keys. */
export const jobsOf = (batch, options?): Effect.Effect<Array<any>, any> =>
  Effect.map(Stream.runCollect<any, any, never>(batch.jobs(options)), (jobs) =>
    jobs.sort((a, b) => (a.key < b.key ? -1 : 1))
  )

/** Each job's state, by its key. */
export const statesOf = (batch, options?) =>
  Effect.map(jobsOf(batch, options), (jobs) => Object.fromEntries(jobs.map(({ key, state }) => [key, state])))

export const assertTyped = (cause, expected: BadChunk) => {
  assert.deepStrictEqual(
    cause.reasons.map(({ _tag, error }) => [_tag, error instanceof BadChunk, error?.line, error?.why]),
    [["Fail", true, expected.line, expected.why]]
  )
}

export const assertDefect = (cause, text: string) => {
  assert.deepStrictEqual(
    cause.reasons.map(({ _tag }) => _tag),
    ["Die"]
  )
  assert.include(cause.reasons[0].defect.message, text)
}

/** Consumes a definition's topic. `next` is what the next call was told, with the `jobs` that it listed. */
export const definedConsumer = Effect.fnUntraced(function* (definition: any = Imports) {
  const [queue, all] = [yield* Queue.unbounded<any>(), [] as Array<any>]
  yield* definition.onFinish((summary) =>
    Effect.flatMap(jobsOf(summary.batch), (jobs) => {
      all.push({ ...summary, jobs })
      return Queue.offer(queue, all.at(-1))
    })
  ) as Effect.Effect<void>
  return { next: Queue.take(queue), all }
})
