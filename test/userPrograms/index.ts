/**
 * Random user programs against the promise. PROMISE_SEED and PROMISE_RUNS search further. To look past a known fault,
 * PROMISE_ONLY keeps one kind of complaint, such as "false success", and PROMISE_WITHOUT skips the programs that use
 * some features, such as "hastyHandOff,cancel".
 */
import { Effect } from "effect"
import * as fc from "fast-check"
import { describe, it } from "vitest"
import { type Backend, type Connection, onFibers } from "./backends.ts"
import { printFailure } from "./printing.ts"
import { programs } from "./program.ts"
import { runProgram } from "./run.ts"
import { subjects } from "./subjects.ts"

const { PROMISE_ONLY = "", PROMISE_RUNS, PROMISE_SEED = "1", PROMISE_WITHOUT = "" } = process.env

const search = async (backend: Backend, connection: Connection, title: string, runs: number) => {
  const subject = subjects[title]!
  const generator = programs(subject.policies, subject.covers === "arrivals" ? 25 : 1)
  let count = 0
  let failedAt: number | undefined
  let smallest: string | undefined
  const property = fc.asyncProperty(generator, async (program) => {
    if (failedAt === undefined) count++
    // Shrinking a hang is slow, and a large program is better than none.
    else if (Date.now() - failedAt > 45_000) return true
    if (PROMISE_WITHOUT.split(",").some((feature) => JSON.stringify(program).includes(`"${feature}"`))) return true
    const { broken, history } = await runProgram(backend, connection, subject, program)
    const kept = broken.filter((complaint) => complaint.startsWith(PROMISE_ONLY))
    if (kept.length === 0) return true
    failedAt ??= Date.now()
    smallest = printFailure(program, history, kept)
    return false
  })
  const settings = { seed: Number(PROMISE_SEED), numRuns: runs * subject.share, plugins: [fc.unbiased()] }
  await fc.assert(property, settings).catch((error) => {
    if (smallest === undefined) throw error
    const env = Object.entries({
      PROMISE_ONLY,
      PROMISE_WITHOUT,
      PROMISE_SEED,
      PROMISE_RUNS: Math.ceil(count / subject.share)
    })
      .flatMap(([name, value]) => (value ? [`${name}=${JSON.stringify(value)}`] : []))
      .join(" ")
    const replay = `${env} npx vitest run test/userPrograms -t 'on ${backend.name}\\W+${title}$'`
    throw new Error(`Run ${count} failed. Replay: ${replay}\n${smallest}`)
  })
}

/** `runs` is for each primitive. A `WaitGroup` gets several times as many. */
export const promise = (backend: Backend, runs: number) =>
  describe(`keeps the promise on ${backend.name}`, () => {
    for (const [title, { needsFibers }] of Object.entries(subjects)) {
      if (needsFibers && backend !== onFibers) continue
      const test = Effect.flatMap(backend.connect, (connection) =>
        Effect.promise(() => search(backend, connection, title, Number(PROMISE_RUNS ?? runs)))
      )
      it(title, PROMISE_RUNS === undefined ? {} : { timeout: 0 }, () => Effect.runPromise(Effect.scoped(test)))
    }
  })
