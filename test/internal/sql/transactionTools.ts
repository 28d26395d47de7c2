import { Deferred, Effect, Fiber } from "effect"
import { BeginTransaction } from "effect/sql/SqlClient"
import * as Batch from "effect-barriers/Batch"
import { heldWork } from "../../support/helpers.ts"
import { type Database, sqlTests } from "../../support/sqlSuite.ts"
import { jobOf, notLast } from "../batch/tools.ts"

export const levels = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]
export const under = (level) => Effect.provideService(BeginTransaction, `BEGIN ISOLATION LEVEL ${level}`)

/** Tests with a table of the user's own. `write` adds an entry, and `written` has those that have committed. */
export const testsWithLog =
  (database: Database) =>
  (title, body, options = {}) =>
    sqlTests(database)(title, options, function* (tools) {
      const { query, settings, sql } = tools
      yield* query("CREATE TABLE @log (entry text)")
      const write = (entry) => sql`INSERT INTO ${sql(`${settings.prefix}_log`)} VALUES (${entry})`
      const written = Effect.map(query("SELECT entry FROM @log ORDER BY entry"), (rows: any) => rows.flat())
      yield* body({ ...tools, write, written })
    })

/** Runs `around(work)` until it is in the middle of `work`, where it stays until `end`. */
export const inTheMiddle = Effect.fnUntraced(function* (around: (work) => any) {
  const work = heldWork()
  const fiber = yield* Effect.forkChild(around(work.run) as Effect.Effect<any, any>)
  yield* Effect.raceFirst(work.started, Effect.andThen(Fiber.join(fiber), Effect.die("the work did not start")))
  return {
    fiber,
    end: Effect.andThen(work.finish, Fiber.join(fiber)),
    rollBack: Effect.andThen(work.fail("undo"), Effect.flip(Fiber.join(fiber)))
  }
})

export const heldJob = (batch, key, first, options = notLast) =>
  inTheMiddle((held) => Batch.transact(jobOf(batch, key), Effect.andThen(first, held), options))

const plainAttempt = (job, work): Effect.Effect<any, any, any> => Batch.transact(job, work, notLast)

/** A job on PostgreSQL that has run its last statement. Its COMMIT waits in a trigger, until `end`. */
export const committingJob = Effect.fnUntraced(function* (
  { query, settings, sql, write },
  batch,
  key,
  attempt = plainAttempt
) {
  const lock = `hashtext('${settings.prefix}')`
  yield* query(`CREATE FUNCTION @pause() RETURNS trigger LANGUAGE plpgsql
    AS 'BEGIN PERFORM pg_advisory_xact_lock(${lock.replaceAll("'", "''")}); RETURN NULL; END'`)
  yield* query(`CREATE CONSTRAINT TRIGGER pause AFTER INSERT ON @log INITIALLY DEFERRED
    FOR EACH ROW WHEN (NEW.entry = '${key}') EXECUTE FUNCTION @pause()`)
  const pause = yield* inTheMiddle((held) =>
    sql.withTransaction(Effect.andThen(sql.unsafe(`SELECT 1 FROM pg_advisory_xact_lock(${lock})`), held))
  )
  const pid = Deferred.makeUnsafe<number>()
  const work = Effect.andThen(write(key), sql`SELECT pg_backend_pid()`.values).pipe(
    Effect.flatMap((rows: any) => Deferred.succeed(pid, rows[0][0]))
  )
  const fiber = yield* Effect.forkChild(attempt(jobOf(batch, key), Effect.as(work, key)))
  const waits = query(`SELECT 1 FROM pg_locks WHERE pid = ${yield* Deferred.await(pid)} AND NOT granted`)
  while ((yield* waits).length === 0) yield* Effect.sleep(5)
  return { end: Effect.andThen(pause.end, Fiber.join(fiber)) }
})
