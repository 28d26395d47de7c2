/** Deletes the names that have expired or were removed, with their rows, in steps so short that they hold up nobody. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { deleteFence, findFence, stopFence } from "./batchQueries.ts"
import { type Database, useForItself } from "./database.ts"
import { knownFormats } from "./nameFormat.ts"
import { pgNow, present, type Query, type Run, sqliteNow } from "./query.ts"
import { type IdRange, rangeOf, stemOfInstance } from "./rowFormat.ts"

const namesPerStep = 50
const rowsPerStep = 2000
/** The time limit for one of the sweep's statements. It is long, since deleting is slow and nobody waits for it. */
const patienceMillis = 10_000
const pauseBetweenStepsMillis = 20
const longestPauseBetweenSweepsMillis = 60_000

const listExpired: Query<{}, string> = {
  pg: (prefix) => `SELECT instance FROM ${prefix}_names
    WHERE expires_at <= ${pgNow} AND format IN (${knownFormats.join()}) ORDER BY expires_at LIMIT ${namesPerStep}`,
  sqlite: (prefix) => `SELECT instance FROM ${prefix}_names
    WHERE expires_at <= ${sqliteNow} AND format IN (${knownFormats.join()}) ORDER BY expires_at LIMIT ${namesPerStep}`,
  parse: ([instance]) => String(instance)
}

/** Frees the name. Yields no row if a request has the name locked, or has put its expiry off meanwhile. */
const retireIfExpired: Query<{ instance: string }, true> = {
  pg: (prefix) => `UPDATE ${prefix}_names SET name = NULL, look_at = NULL, revision = revision + 1 WHERE instance IN (
      SELECT instance FROM ${prefix}_names WHERE instance = :instance AND expires_at <= ${pgNow} FOR UPDATE SKIP LOCKED
    ) RETURNING 1`,
  sqlite: (prefix) => `UPDATE ${prefix}_names SET name = NULL, look_at = NULL, revision = revision + 1
    WHERE instance = :instance AND expires_at <= ${sqliteNow} RETURNING 1`,
  parse: present
}

/** `LIMIT (SELECT n)` keeps PostgreSQL's planner from reading every dead row of the range with a bitmap. */
const deleteFirstRows: Query<IdRange & { limit: number }, true> = {
  pg: (prefix) => `DELETE FROM ${prefix}_rows WHERE id = ANY (ARRAY(
      SELECT id FROM ${prefix}_rows WHERE id >= :from AND id < :to ORDER BY id LIMIT (SELECT :limit::integer)
    )) RETURNING 1`,
  sqlite: (prefix) => `DELETE FROM ${prefix}_rows WHERE id IN (
      SELECT id FROM ${prefix}_rows WHERE id >= :from AND id < :to ORDER BY id LIMIT :limit
    ) RETURNING 1`,
  parse: present
}

const findFirstRow: Query<IdRange, true> = {
  both: (prefix) => `SELECT id FROM ${prefix}_rows WHERE id >= :from AND id < :to ORDER BY id LIMIT (SELECT 1)`,
  parse: present
}

const deleteName: Query<{ instance: string }> = {
  both: (prefix) => `DELETE FROM ${prefix}_names WHERE instance = :instance`
}

/** Makes sure that nobody can add a row to the instance any more. Yields `false` if somebody still can. */
const shutOutWriters = Effect.fnUntraced(function* (run: Run, instance: string): Effect.fn.Return<boolean, SqlError> {
  const retired = yield* run(retireIfExpired, { instance })
  if (retired.length === 0) return false
  yield* run(stopFence, { instance })
  yield* run(deleteFence, { instance })
  const fencesStillHeld = yield* run(findFence, { instance })
  return fencesStillHeld.length === 0
})

/** Yields whether there is more to do. A name's own row goes last, so the next sweep finds what a dead process left. */
const sweepStep = Effect.fnUntraced(function* (run: Run): Effect.fn.Return<boolean, SqlError> {
  const expired = yield* run(listExpired, {})
  let rowBudget = rowsPerStep
  let deletedNames = 0
  for (const instance of expired) {
    if (!(yield* shutOutWriters(run, instance))) continue
    const range = rangeOf(stemOfInstance(instance))
    const deleted = yield* run(deleteFirstRows, { ...range, limit: rowBudget })
    rowBudget -= deleted.length
    if (rowBudget === 0) return true
    // Fewer rows than the limit does not mean that none are left: another process may have deleted the same ones.
    const left = yield* run(findFirstRow, range)
    if (left.length > 0) return true
    yield* run(deleteName, { instance })
    deletedNames++
  }
  // After a full list, more names may have expired. But if none was deleted, the next step would get the same list.
  return expired.length === namesPerStep && deletedNames > 0
})

/** The first sweep is at once, so a program that never runs for long still sweeps. */
export const sweepForever = (database: Database, retentionMillis: number): Effect.Effect<never> =>
  Effect.gen(function* () {
    const pauseMillis = Math.min(longestPauseBetweenSweepsMillis, retentionMillis)
    while (true) {
      const hasMore = yield* Effect.orElseSucceed(useForItself(database, sweepStep, patienceMillis), () => false)
      // The random part keeps the processes of a fleet from sweeping together.
      yield* Effect.sleep(hasMore ? pauseBetweenStepsMillis : pauseMillis * (0.5 + Math.random() / 2))
    }
  })
