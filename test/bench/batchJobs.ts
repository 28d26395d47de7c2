/** What a defined batch costs Redis: the bytes of a job, and listing and retrying a million. */
import { Effect, Schema, Stream } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { line, ratio } from "./harness.ts"
import { usedMemory, withRedis } from "./redis.ts"

class BadChunk extends Schema.TaggedError<BadChunk>()("BadChunk", { line: Schema.Int }) {}
const Imports = Batch.define({ success: Schema.Struct({ rows: Schema.Int }), error: BadChunk })

const keysUpTo = (count) => Array.from({ length: count }, (_, index) => `file-${index}`)
const figure = (name, value, digits = 1) => console.log(`  ${name.padEnd(44)}${value.toFixed(digits).padStart(9)}`)

const runAll = (batch, keys: ReadonlyArray<string>, work) =>
  Effect.forEach(keys, (key) => Effect.ignore(Imports.run({ batch: batch.name, key }, work, { lastAttempt: true })), {
    concurrency: 200,
    discard: true
  })
const succeeding = () => Effect.succeed({ rows: 1000 })
const failing = () => Effect.fail(new BadChunk({ line: 1000 }))

const definedJobBytes = withRedis(async ({ run, server }) => {
  console.log("bytes of Redis's memory for each settled job of a defined batch, with a key of 10 characters")
  for (const [name, work] of Object.entries({ 'with the value {"rows":1000}': succeeding, "with an error": failing })) {
    const [keys, before] = [keysUpTo(20_000), await usedMemory(server)]
    const batch = await run(Imports.open(name))
    await run(Effect.flatMap(batch.add(keys), (open: any) => runAll(batch, open, work)))
    figure(name, ((await usedMemory(server)) - before) / keys.length, 0)
  }
})

const millionJobs = withRedis(async ({ run, server }) => {
  const sizes = [100_000, 1_000_000].map((size) => size * Number(process.env.BENCH_SHARE ?? 1))
  const millis = { jobs: sizes.map((): Array<number> => []), openRetry: sizes.map((): Array<number> => []) }
  const longestCall = { jobs: 0, openRetry: 0 }
  await server.command("CONFIG", "SET", "slowlog-log-slower-than", 1000, "slowlog-max-len", 100_000)

  const measure = async (name, index, effect) => {
    await server.command("SLOWLOG", "RESET")
    const start = performance.now()
    const result = await run(effect)
    millis[name][index].push(performance.now() - start)
    for (const [, , micros] of await server.command("SLOWLOG", "GET", -1)) {
      longestCall[name] = Math.max(longestCall[name], micros / 1000)
    }
    return result
  }

  /** Half of the jobs have succeeded with a value, and the others were cancelled. */
  const makeFirst = async (size) => {
    const [batch, keys] = [await run(Imports.open(`${size}`)), keysUpTo(size)]
    await run(Effect.andThen(batch.add(keys), runAll(batch, keys.slice(size / 2), succeeding)))
    return batch
  }
  const batches = [await makeFirst(sizes[0]), await makeFirst(sizes[1])]

  // Each retry is cancelled in turn, which makes it a batch like the first.
  for (let turn = 0; turn < Number(process.env.BENCH_TURNS ?? 3); turn++) {
    for (const [index, batch] of batches.entries()) {
      await run(batch.cancel())
      const count = await measure("jobs", index, Stream.runCount(batch.jobs()))
      if (count !== sizes[index]) throw new Error(`${count} of ${sizes[index]} jobs were listed`)
      batches[index] = await measure("openRetry", index, batch.openRetry)
      await run(Distributed.remove(batch.name))
    }
  }
  for (const [name, [small, large]] of Object.entries(millis)) {
    console.log(`${name}, where half of the jobs have a value`)
    line(`${sizes[0].toLocaleString("en")} jobs`, small)
    line(`${sizes[1].toLocaleString("en")} jobs`, large, ratio(large, small))
    figure("milliseconds of the longest call to Redis", longestCall[name])
  }
})

export const benchmarks = { definedJobBytes, millionJobs }
