import { assert, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { WaitGroup } from "effect-barriers"
import { createHash } from "node:crypto"
import { mkdirSync, readdirSync, symlinkSync, truncateSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { gzipSync } from "node:zlib"
import { showProgress } from "../../docs/examples/progress.ts"
import { turns } from "../support/helpers.ts"
import { scratchFolder, startScript } from "../support/processes.ts"

const hashFiles = (...args) => startScript("docs/examples/hash-files.ts", args)
const sha256 = (text) => createHash("sha256").update(text).digest("hex")

it("hashes the project's source by default", async () => {
  const { code, stdout } = await hashFiles().exited
  assert.strictEqual(code, 0)
  assert.match(stdout, /^(\d+)\/\1 done\n\1 files, \d+ bytes, \d+ gzipped$/m)
  assert.notInclude(stdout, "\u001b")
})

it("finishes the other files, names a dangling link, writes nothing and exits with 1", async () => {
  const folder = scratchFolder()
  mkdirSync(join(folder, "deep"))
  const files = { "a.txt": "alpha", "deep/é b.txt": "beta".repeat(1000), empty: "" }
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text)
  symlinkSync("nowhere", join(folder, "dangling"))
  symlinkSync(folder, join(folder, "loop"))
  const before = readdirSync(folder)

  const { code, stderr, stdout } = await hashFiles(folder).exited
  const texts = Object.values(files)
  assert.include(stdout, `3 files, 4005 bytes, ${texts.reduce((sum, text) => sum + gzipSync(text).length, 0)} gzipped`)
  assert.include(stdout, sha256(texts.map(sha256).sort().join("")))
  assert.match(stderr, /^WaitError: PoolBarrier "files": 1 checkpoint failed.*\n {2}".*dangling": .*NotFound/)
  assert.deepStrictEqual([code, readdirSync(folder)], [1, before])
})

it("reports an empty folder as no files", async () => {
  const { code, stdout } = await hashFiles(scratchFolder()).exited
  assert.deepStrictEqual([code, /^0 files/m.test(stdout)], [0, true])
})

it("gives one line for a missing folder", async () => {
  const { code, stderr } = await hashFiles(join(scratchFolder(), "missing")).exited
  assert.strictEqual(code, 1)
  assert.match(stderr, /^Cannot read the folder ".*missing": NotFound\n$/)
})

it("stops cleanly on Ctrl-C", async () => {
  const folder = scratchFolder()
  writeFileSync(join(folder, "sparse"), "")
  truncateSync(join(folder, "sparse"), 2 ** 36)
  const run = hashFiles(folder)
  await run.printed(/0\/1 done/)
  run.child.kill("SIGINT")
  assert.deepStrictEqual(await run.exited, { code: 130, stdout: "0/1 done\n", stderr: "" })
})

it.effect("a label cannot garble the progress bar", () =>
  Effect.gen(function* () {
    const group = yield* WaitGroup.make()
    const checkpoint = yield* group.reserve({ label: `a\nb\u001b[2J\u009b${"漢".repeat(50)}` })
    const frames: Array<string> = []
    const bar = yield* Effect.forkChild(
      showProgress(group, 1, { isTTY: true, columns: 40, write: (text) => frames.push(text) })
    )
    yield* Effect.all([turns(), checkpoint.checkIn, Fiber.join(bar)])
    assert.deepStrictEqual(frames, [
      `\r\u001b[K[${"-".repeat(20)}] 0/1 a?b?[2J?????`,
      `\r\u001b[K[${"#".repeat(20)}] 1/1 `,
      "\n"
    ])
  })
)
