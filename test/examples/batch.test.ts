import { assert, describe, it } from "@effect/vitest"
import { createHash } from "node:crypto"
import { symlinkSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { range } from "../support/helpers.ts"
import { scratchFolder, startScript } from "../support/processes.ts"
import { describeWithRedis, useRedis } from "../support/redisSuite.ts"
import { isSoak } from "../support/soak.ts"
import { usePostgres } from "../support/sqlSuite.ts"

const start = (folder, env) =>
  startScript("docs/examples/batch/main.ts", [folder], { DATABASE_URL: "", REDIS_URL: "", ...env })

const examples = (where, env) => {
  const run = (folder) => start(folder, env()).exited

  it(`hashes each file once ${where}`, async () => {
    const folder = scratchFolder()
    for (const index of range(20)) writeFileSync(join(folder, `${index}`), `${index}`)
    const { code, stderr, stdout } = await run(folder)
    const hashes = range(20).map(
      (index) => `${createHash("sha256").update(`${index}`).digest("hex")}  "${folder}/${index}"`
    )
    assert.sameMembers(stdout.trim().split("\n").slice(1), [...hashes, `Hashed 20 of 20 files ${where}`])
    assert.deepStrictEqual([code, stderr], [0, ""])
  })

  it(`names a file that a worker cannot read ${where}`, async () => {
    const folder = scratchFolder()
    symlinkSync("nowhere", join(folder, "dangling"))
    const { code, stdout } = await run(folder)
    assert.include(stdout, `Hashed 0 of 1 files ${where}`)
    assert.match(stdout, /WaitError: Batch .* 1 \w+ failed.*\n.*dangling": .*NotFound/)
    assert.strictEqual(code, 1)
  })
}

const inFile = () => ({ DATABASE_URL: join(scratchFolder(), "example.db") })

examples("on SQLite", inFile)

it("finishes although the producer and a worker are killed", async () => {
  const folder = scratchFolder()
  for (const index of range(12)) writeFileSync(join(folder, `${index}`), `${index}`)
  const { exited, printed } = start(folder, { ...inFile(), PAUSE_MILLIS: "300" })
  const [, producer, worker] = await printed(/producer, (\d+),.*workers: (\d+)/)
  await printed(/[0-9a-f]{64}/)
  for (const pid of [producer, worker]) process.kill(Number(pid), "SIGKILL")
  assert.include((await exited).stdout, "Hashed 12 of 12 files on SQLite")
})

describe.runIf(isSoak)("with a server", () => {
  const { address } = usePostgres()
  examples("on PostgreSQL", () => ({ DATABASE_URL: address() }))
})

// The trial runs both recipes on Redis every time.
for (const queue of isSoak ? ["PersistedQueue", "bullmq"] : ["bullmq"]) {
  describeWithRedis(`with worker processes and ${queue}`, () => {
    const server = useRedis()
    examples("on Redis", () => ({ REDIS_URL: server.url, QUEUE: queue }))
  })
}
