// With no arguments, runs a million schedules and a long promise test. With a scenario and a schedule, replays that one.
import { spawnSync } from "node:child_process"
import { root } from "../support/root.ts"
import { exploreAll, exploreRandomly, replay } from "./explorer.ts"
import { large, small } from "./scenarios.ts"

const scenarios = { ...small, ...large }
const [name, schedule = ""] = process.argv.slice(2)

if (name !== undefined) {
  if (!(name in scenarios)) throw new Error(`No scenario is named ${JSON.stringify(name)}`)
  replay(name, scenarios[name], schedule)
  console.log("That schedule passes.")
} else {
  const seed = Number(process.env.SOAK_SEED ?? 2)
  const each = Math.ceil(1_000_000 / Object.keys(scenarios).length)
  let total = 0
  for (const [title, scenario] of Object.entries(scenarios)) {
    const exhaustive = title in small ? exploreAll(title, scenario, 2) : 0
    total += exhaustive + exploreRandomly(title, scenario, each, seed)
    console.log(`${title}: ${exhaustive} exhaustive, ${each} random`)
  }
  console.log(`${total} schedules passed`)

  // Through vitest, which starts Redis for it.
  const env = { PROMISE_SEED: String(seed), PROMISE_RUNS: "5000", ...process.env }
  const vitest = ["node_modules/vitest/vitest.mjs", "run", "test/userPrograms"]
  const run = (args, env) => spawnSync(process.execPath, args, { cwd: root, env, stdio: "inherit" }).status ?? 1
  const suite = [vitest[0], "run", "--testTimeout", "0"]
  process.exitCode = run(vitest, env) || run(suite, { SOAK: "1", ...process.env })
}
