/** Deletes what has expired or was removed, in steps that hold up nobody. Until then it only counts as absent. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Database, Run } from "./database.ts"
import { rangeOf, stemOf } from "./rowFormat.ts"
import { sweepNames, sweepRows } from "./statements.ts"

const [longestMillis, pauseMillis] = [60_000, 20]

/** Yields whether there is more to do. The name's row goes last, so a process that dies here leaves nothing behind. */
export const sweepStep = Effect.fnUntraced(function* (run: Run): Effect.fn.Return<boolean, SqlError> {
  const expired = (yield* run("expired")).map(([instance]) => instance as string)
  let [budget, forgotten] = [sweepRows, 0]
  for (const instance of expired) {
    if ((yield* run("expire", instance)).length === 0) continue
    yield* run("stopGate", instance)
    yield* run("removeGate", instance)
    // A transaction that holds the gate may yet add a row.
    if ((yield* run("hasGate", instance)).length > 0) continue
    budget -= (yield* run("sweep", ...rangeOf(stemOf(instance)), budget)).length
    // A short step does not mean that none are left: another process may have deleted the same rows.
    if (budget === 0 || (yield* run("firstRows", ...rangeOf(stemOf(instance)), 1)).length > 0) return true
    yield* run("forget", instance)
    forgotten++
  }
  return expired.length === sweepNames && forgotten > 0
})

export const sweepForever = ({ use }: Database, retentionMillis: number): Effect.Effect<never> =>
  Effect.gen(function* () {
    while (true) {
      // A program that never runs for long still sweeps.
      while (yield* Effect.orElseSucceed(use(sweepStep), () => false)) yield* Effect.sleep(pauseMillis)
      yield* Effect.sleep(Math.min(longestMillis, retentionMillis) * (0.5 + Math.random() / 2))
    }
  })
