/**
 * Changes the tables and the functions. Only their owner can, and a store that finds them up to date changes nothing.
 */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Migrator from "effect/sql/Migrator"
import { BeginTransaction, SqlClient } from "effect/sql/SqlClient"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import { outsideTransactions } from "./callerContext.ts"
import type { Database } from "./database.ts"
import { driverOf, onConnection } from "./onConnection.ts"
import { reserve } from "./reservation.ts"
import { withDriverMessage } from "./sqlErrors.ts"
import { migrations, postgresFunctions } from "./tables.ts"
import { beginTexts } from "./writeQueries.ts"

/** The error that has the database's own message. */
const rootError = (error: unknown): unknown => {
  if (error instanceof Migrator.MigrationError) return rootError(error.cause)
  return isSqlError(error) ? withDriverMessage(error) : error
}

/**
 * The caller's interruption does not wait for `change`. On a pool, it destroys the connection that `change` is using.
 */
const runChange = (
  { connections, sql }: Database,
  change: Effect.Effect<unknown, unknown>
): Effect.Effect<unknown, { readonly cause: unknown }> => {
  const running = Effect.uninterruptibleMask(
    Effect.fnUntraced(function* (restore) {
      const reservation = connections.pool && (yield* reserve(driverOf(sql), restore))
      const changing = reservation === undefined ? change : onConnection(sql, reservation.connection, change)
      const fiber = yield* Effect.forkDetach(changing)
      const letGo = Effect.sync(() => {
        fiber.interruptUnsafe()
        reservation?.giveBack()
      })
      yield* Effect.ensuring(restore(Fiber.join(fiber)), letGo)
    })
  )
  return outsideTransactions(sql, running).pipe(
    // The migrator turns the error of a migration into a defect.
    Effect.catchDefect(Effect.fail),
    Effect.mapError((error) => ({ cause: rootError(error) }))
  )
}

const runAll = (sql: SqlClient, statements: ReadonlyArray<string>): Effect.Effect<unknown, SqlError> =>
  Effect.forEach(statements, (text) => sql.unsafe(text).unprepared)

/** Runs the migrations that have not run yet. It is safe while other processes do the same. */
export const runMigrations = (database: Database): Effect.Effect<unknown, { readonly cause: unknown }> => {
  const { dialect, prefix } = database
  const sql = database.sql.withoutTransforms()
  const table = `${prefix}_migrations`
  // The migrator has created its table by the time that this runs.
  const readSchema =
    dialect === "pg"
      ? sql<{
          schema: string
        }>`SELECT relnamespace::regnamespace::text AS schema FROM pg_class WHERE oid = to_regclass(${table})`
      : Effect.succeed([])
  const resolved = migrations.map(({ name, statements }, index): Migrator.ResolvedMigration => {
    const running = Effect.flatMap(readSchema, ([row]) => runAll(sql, statements(dialect, prefix, row?.schema ?? "")))
    const id = index + 1
    const load = Effect.succeed(running)
    return [id, name, load]
  })
  const migrating = Migrator.make({})({ loader: Effect.succeed(resolved), table }).pipe(
    Effect.provideService(SqlClient, sql),
    Effect.provideService(BeginTransaction, beginTexts[dialect])
  )
  return runChange(database, migrating)
}

/** Defines PostgreSQL's functions anew, for the tables in `schema`. Their grants stay. */
export const repairFunctions = (
  database: Database,
  schema: string
): Effect.Effect<unknown, { readonly cause: unknown }> => {
  const { prefix, sql } = database
  // Two processes that replace a function at the same time would conflict.
  const lock = `LOCK TABLE ${schema}.${prefix}_migrations IN ACCESS EXCLUSIVE MODE`
  return runChange(database, sql.withTransaction(runAll(sql, [lock, ...postgresFunctions(prefix, schema)])))
}
