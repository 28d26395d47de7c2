import { assert, it } from "@effect/vitest"
import { createHash } from "node:crypto"
import { symlinkSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { range } from "../support/helpers.ts"
import { scratchFolder, startScript } from "../support/processes.ts"
import { describeWithRedis, useRedis } from "../support/redisSuite.ts"

const examples = (where, url) => {
  const run = (folder) => startScript("docs/examples/batch/main.ts", [folder], { REDIS_URL: url() }).exited

  it(`hashes each file once ${where}`, async () => {
    const folder = scratchFolder()
    for (const index of range(20)) writeFileSync(join(folder, `${index}`), `${index}`)
    const { code, stdout } = await run(folder)
    const hashes = range(20).map(
      (index) => `${createHash("sha256").update(`${index}`).digest("hex")}  "${folder}/${index}"`
    )
    assert.sameMembers(stdout.trim().split("\n"), [...hashes, `Hashed 20 files ${where}`])
    assert.strictEqual(code, 0)
  })

  it(`names a file that a worker cannot read ${where}`, async () => {
    const folder = scratchFolder()
    symlinkSync("nowhere", join(folder, "dangling"))
    const { code, stdout } = await run(folder)
    assert.match(stdout, /1 checkpoint failed.*\n.*dangling": .*NotFound/)
    assert.strictEqual(code, 1)
  })
}

examples("in memory", () => "")

describeWithRedis("with worker processes", () => {
  const server = useRedis()
  examples("on Redis", () => server.url)
})
