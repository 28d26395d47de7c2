/** What a defined batch costs on PostgreSQL and SQLite: the bytes of a job, and listing and retrying a million. */
import { Effect, Schema, Stream } from "effect"
import * as Batch from "effect-barriers/Batch"
import { SqlClient } from "effect/sql/SqlClient"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { startPostgres } from "../support/postgres.ts"
import { sqlStoreAt } from "../support/sql.ts"
import { line } from "./harness.ts"

class BadChunk extends Schema.TaggedError<BadChunk>()("BadChunk", { line: Schema.Int }) {}
const Imports = Batch.define({ success: Schema.Struct({ rows: Schema.Int }), error: BadChunk })

const keysUpTo = (count) => Array.from({ length: count }, (_, index) => `file-${index}`)

const runAll = (batch, keys: ReadonlyArray<string>, work) =>
  Effect.forEach(keys, (key) => Effect.ignore(Imports.run({ batch: batch.name, key }, work, { lastAttempt: true })), {
    concurrency: 500,
    discard: true
  })
const succeeding = () => Effect.succeed({ rows: 1000 })
const failing = () => Effect.fail(new BadChunk({ line: 1000 }))

/** `measure` gets the database's name, and a function that runs an effect on a store with new tables. */
const onEachDatabase = (measure) => async () => {
  const [server, folder] = [await startPostgres({}), mkdtempSync(join(tmpdir(), "effect-barriers-bench-"))]
  let stores = 0
  for (const [name, address] of Object.entries({ PostgreSQL: server.url, SQLite: join(folder, "store.db") })) {
    const onNewStore = (effectFor) => {
      const prefix = `store${++stores}`
      return Effect.runPromise(Effect.provide(Effect.scoped(effectFor(prefix)), sqlStoreAt(address, { prefix })) as any)
    }
    await measure(name, onNewStore)
  }
  await server.stop()
  rmSync(folder, { recursive: true })
}

/** The size of the table `_rows` and its indexes, without the room of rows that were deleted. */
const compactedBytes = Effect.fnUntraced(function* (prefix: string) {
  const sql = yield* SqlClient
  const [compact, measure] = sql.onDialectOrElse({
    pg: () => [`VACUUM FULL ${prefix}_rows`, `SELECT pg_total_relation_size('${prefix}_rows')`],
    orElse: () => ["VACUUM", `SELECT sum(pgsize) FROM dbstat WHERE name LIKE '${prefix}_rows%'`]
  })
  yield* sql.unsafe(compact).unprepared
  const [[bytes]] = yield* sql.unsafe(measure).values
  return Number(bytes)
})

const bytesOfJob = Effect.fnUntraced(function* (prefix: string, work) {
  const [keys, before] = [keysUpTo(10_000), yield* compactedBytes(prefix)]
  const batch = yield* Imports.open("batch")
  yield* batch.add(keys)
  if (work !== undefined) yield* runAll(batch, keys, work)
  return ((yield* compactedBytes(prefix)) - before) / keys.length
})

const sqlJobBytes = onEachDatabase(async (database, onNewStore) => {
  console.log(`bytes in ${database} for each job of a defined batch, with a key of 9 characters`)
  const kinds = { queued: undefined, 'with the value {"rows":1000}': succeeding, "with an error": failing }
  for (const [name, work] of Object.entries(kinds)) {
    const bytes = await onNewStore((prefix) => bytesOfJob(prefix, work))
    console.log(`  ${name.padEnd(36)}${bytes.toFixed(0).padStart(9)}`)
  }
})

/** Half of the jobs have succeeded with a value, and the others were cancelled. Yields milliseconds. */
const listAndRetry = Effect.fnUntraced(function* (size: number) {
  const [batch, keys] = [yield* Imports.open("batch"), keysUpTo(size)]
  yield* batch.add(keys)
  yield* Effect.andThen(runAll(batch, keys.slice(size / 2), succeeding), batch.cancel())

  const start = performance.now()
  const count = yield* Stream.runCount(batch.jobs())
  const listedAt = performance.now()
  const retry = yield* batch.openRetry
  const retriedAt = performance.now()

  const { succeeded, total } = yield* retry.progress
  if (count !== size || total !== size || succeeded !== size / 2) throw new Error("Jobs were lost")
  return { jobs: listedAt - start, openRetry: retriedAt - listedAt }
})

/** One run of each size, after a small one that warms up. BENCH_SHARE scales both sizes down. */
const sqlMillionJobs = onEachDatabase(async (database, onNewStore) => {
  const smallSize = 100_000 * Number(process.env.BENCH_SHARE ?? 1)
  const largeSize = 10 * smallSize
  await onNewStore(() => listAndRetry(4000))
  const small = await onNewStore(() => listAndRetry(smallSize))
  const large = await onNewStore(() => listAndRetry(largeSize))
  for (const call of ["jobs", "openRetry"]) {
    console.log(`${call} on ${database}, where half of the jobs have a value`)
    line(`${smallSize} jobs`, [small[call]])
    line(`${largeSize} jobs`, [large[call]], `${(large[call] / small[call]).toFixed(2)}x`)
  }
})

export const benchmarks = { sqlJobBytes, sqlMillionJobs }
