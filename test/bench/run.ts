// npm run bench [name...] runs the benchmarks whose full name or suite is given, or all of them. Each has a process of
// its own, so that none is compiled with what another taught the optimizer. With `-- --chart` it also runs those that
// the manual's chart shows, and draws that.
import { execFileSync } from "node:child_process"
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { availableParallelism, cpus, tmpdir } from "node:os"
import { join } from "node:path"
import { root } from "../support/root.ts"
import { chart, charted } from "./chart.ts"

const suites = [
  "fibers",
  "taskGroup",
  "taskStream",
  "threads",
  "redis",
  "batch",
  "batchJobs",
  "sql",
  "sqlJobs",
  "statements",
  "size"
]
const load = async (suite) => (await import(`./${suite}.ts`)).benchmarks
const wanted = process.argv.slice(2)

const runAll = async (isWanted: (suite: string, name: string) => boolean, env = {}) => {
  console.log(`Node ${process.version}, ${availableParallelism()} cores of ${cpus()[0].model}`)
  console.log("Median time, then that time as a multiple of the first line's, with its quartiles.\n")
  for (const suite of suites) {
    for (const name of Object.keys(await load(suite)).filter((name) => isWanted(suite, name))) {
      execFileSync(process.execPath, [...process.execArgv, import.meta.filename, "--one", suite, name], {
        stdio: "inherit",
        env: { ...process.env, ...env, BENCH_NAME: name }
      })
    }
  }
}
const isNamed = (suite, name) => wanted.includes(name) || wanted.includes(suite)

if (wanted[0] === "--one") {
  await (await load(wanted[1]))[wanted[2]]()
} else if (wanted.includes("--chart")) {
  const folder = mkdtempSync(join(tmpdir(), "effect-barriers-bench-"))
  const file = join(folder, "ratios")
  await runAll((suite, name) => isNamed(suite, name) || charted.includes(name), { BENCH_RATIOS: file })
  const lines = readFileSync(file, "utf8").trim().split("\n")
  rmSync(folder, { recursive: true })
  writeFileSync(join(root, "docs/ratios.svg"), chart(lines.map((line) => JSON.parse(line))))
} else {
  await runAll((suite, name) => wanted.length === 0 || isNamed(suite, name))
}
