// npm run bench [name...] runs the benchmarks whose full name or suite is given, or all of them. Each has a process of
// its own, so that none is compiled with what another taught the optimizer.
import { execFileSync } from "node:child_process"
import { availableParallelism, cpus } from "node:os"

const suites = ["fibers", "taskGroup", "threads", "redis", "batch", "size"]
const load = async (suite) => (await import(`./${suite}.ts`)).benchmarks
const wanted = process.argv.slice(2)

if (wanted[0] === "--one") {
  await (await load(wanted[1]))[wanted[2]]()
} else {
  console.log(`Node ${process.version}, ${availableParallelism()} cores of ${cpus()[0].model}`)
  console.log("Median time, then that time as a multiple of the first line's, with its quartiles.\n")
  for (const suite of suites) {
    for (const name of Object.keys(await load(suite))) {
      if (wanted.length > 0 && !wanted.includes(name) && !wanted.includes(suite)) continue
      execFileSync(process.execPath, [...process.execArgv, import.meta.filename, "--one", suite, name], {
        stdio: "inherit"
      })
    }
  }
}
