// Runs rounds of the trial at once, and prints their figures and findings. With LOGS=1 it prints the store's logs too.
// node --conditions=effect-barriers-source test/storeTrial/replay.ts <postgres|redis|sqlite> <seed>...
import { Effect, Logger } from "effect"
import { startPostgres } from "../support/postgres.ts"
import { judge } from "./judge.ts"
import { type Backend, describePlan, planOf } from "./plan.ts"
import { runRound } from "./round.ts"
import { postgresSettings } from "./servers.ts"

const [backend, ...seeds] = process.argv.slice(2)
const postgres = await startPostgres(postgresSettings)
const loggers = process.env.LOGS === undefined ? [] : [Logger.consolePretty()]

const replay = Effect.fnUntraced(function* (seed: string) {
  const plan = planOf(backend as Backend, Number(seed))
  const began = performance.now()
  const record = yield* runRound(plan, postgres, loggers)
  const findings = judge(plan, record)
  console.log(`${describePlan(plan)}: ${findings.length} findings in ${Math.round(performance.now() - began)} ms`)
  console.log(
    `  ${record.burstStatements} statements for a burst of ${plan.burst},`,
    `then ${record.storeStatements - record.burstStatements} for ${record.endedCalls - plan.burst} calls.`,
    `${record.connectionsUsed} connections, at most ${record.mostStoreConnections} at once for a store.`,
    `${record.faultsStruck} faults struck.`
  )
  for (const finding of findings) console.log(`  ${finding}`)
  if (findings.length > 0) process.exitCode = 1
})

await Effect.runPromise(Effect.forEach(seeds, replay, { concurrency: 5 }))
await postgres.stop()
// A round that has hung may have left timers behind.
process.exit()
