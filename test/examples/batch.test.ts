import { assert, it } from "@effect/vitest"
import { createHash } from "node:crypto"
import { symlinkSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { range } from "../support/helpers.ts"
import { compileCache, scratchFolder, startScript } from "../support/processes.ts"
import { describeWithRedis, useRedis } from "../support/redisSuite.ts"

const examples = (where, url, queue = "") => {
  const run = (folder) =>
    startScript("docs/examples/batch/main.ts", [folder], { ...compileCache, REDIS_URL: url(), QUEUE: queue }).exited

  it(`hashes each file once ${where}`, async () => {
    const folder = scratchFolder()
    for (const index of range(20)) writeFileSync(join(folder, `${index}`), `${index}`)
    const { code, stderr, stdout } = await run(folder)
    const hashes = range(20).map(
      (index) => `${createHash("sha256").update(`${index}`).digest("hex")}  "${folder}/${index}"`
    )
    assert.sameMembers(stdout.trim().split("\n"), [...hashes, `Hashed 20 of 20 files ${where}`])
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

examples("in memory", () => "")

for (const queue of ["PersistedQueue", "bullmq"]) {
  describeWithRedis(`with worker processes and ${queue}`, () => {
    const server = useRedis()
    examples("on Redis", () => server.url, queue)
  })
}
