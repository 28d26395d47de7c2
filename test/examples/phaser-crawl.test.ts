import { assert, it } from "@effect/vitest"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { scratchFolder, startScript } from "../support/processes.ts"

const crawl = (modules) => {
  const folder = scratchFolder()
  for (const [name, imports] of Object.entries<Array<string>>(modules)) {
    writeFileSync(join(folder, name), imports.map((path) => `export * from "./${path}"\n`).join(""))
  }
  return startScript("docs/examples/phaser-crawl.ts", [join(folder, "a")]).exited
}

it("lists each module at its shortest distance", async () => {
  const { code, stdout } = await crawl({ a: ["b", "c"], b: ["c", "d"], c: ["a"], d: ["e", "b"], e: [] })
  assert.deepStrictEqual([code, stdout], [0, "0: a\n1: b c\n2: d\n3: e\n"])
})

it("fails, naming the module, when a worker cannot read it", async () => {
  const { code, stdout } = await crawl({ a: ["b", "gone"], b: [] })
  assert.strictEqual(code, 1)
  assert.match(stdout, /Phaser "crawl": broken.*\n.*gone": .*NotFound/)
})
