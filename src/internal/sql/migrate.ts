/** Checks that a database can be the store, and brings its tables up to date. */
import * as Effect from "effect/Effect"
import * as Migrator from "effect/sql/Migrator"
import { BeginTransaction, SqlClient } from "effect/sql/SqlClient"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import type { StoreError } from "../../Errors.ts"
import { checkOptions, show } from "../input.ts"
import { onSystemClock } from "../store/client.ts"
import { storeError } from "../store/storeErrors.ts"
import { outsideTransactions, transactionOf } from "./callerContext.ts"
import type { Dialect } from "./query.ts"
import { withDriverMessage } from "./sqlErrors.ts"
import { migrations } from "./tables.ts"
import { beginTexts } from "./writeQueries.ts"

/** Where a store's tables are. */
export interface Tables {
  readonly sql: SqlClient
  readonly dialect: Dialect
  readonly prefix: string
  /** On PostgreSQL, the schema that has the tables, quoted. */
  readonly schema?: string | undefined
}

/** The prefix is spliced into statements, and PostgreSQL would cut the identifiers that a longer one makes. */
const checkPrefix = (operation: string, prefix: unknown): string => {
  if (typeof prefix === "string" && /^[a-z][a-z0-9_]{0,39}$/.test(prefix)) return prefix
  const rule = "up to 40 lowercase letters, digits and underscores, with a letter first"
  throw new RangeError(`${operation}: prefix must be ${rule}, got ${show(prefix)}`)
}

const dialectOf = (sql: SqlClient): Dialect | undefined =>
  sql.onDialectOrElse({ pg: (): Dialect => "pg", sqlite: (): Dialect => "sqlite", orElse: () => undefined })

/** 0 if there are no tables yet. */
const readVersion = Effect.fnUntraced(function* ({ dialect, prefix, sql }: Tables): Effect.fn.Return<number, SqlError> {
  const table = `${prefix}_migrations`
  const found = yield* dialect === "pg"
    ? sql`SELECT 1 WHERE to_regclass(${table}) IS NOT NULL`
    : sql`SELECT 1 FROM sqlite_master WHERE name = ${table}`
  if (found.length === 0) return 0
  const [latest] = yield* sql.unsafe<{ version: unknown }>(`SELECT max(migration_id) AS version FROM ${table}`)
  return Number(latest?.version)
})

const readSchema = ({ dialect, prefix, sql }: Tables): Effect.Effect<string | undefined, SqlError> => {
  if (dialect === "sqlite") return Effect.undefined
  const reading = sql<{ schema: string }>`SELECT relnamespace::regnamespace::text AS schema
    FROM pg_class WHERE oid = to_regclass(${`${prefix}_migrations`})`
  return Effect.map(reading, ([table]) => table?.schema)
}

/** Each is a text such as "INSERT on effect_barriers_rows". */
const readLackingRights = ({ dialect, prefix, sql }: Tables): Effect.Effect<Array<string>, SqlError> => {
  if (dialect === "sqlite") return Effect.succeed([])
  const reading = sql<{ lacking: string }>`SELECT action || ' on ' || name AS lacking
    FROM unnest(ARRAY['_names', '_rows', '_gates']) suffix, concat(${prefix}::text, suffix) name,
      unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) action
    WHERE NOT has_table_privilege(name, action)`
  return Effect.map(reading, (rows) => rows.map(({ lacking }) => lacking))
}

const runMigrations = (tables: Tables): Effect.Effect<unknown, unknown> => {
  const { dialect, prefix, sql } = tables
  const resolved = migrations.map(({ name, statements }, index): Migrator.ResolvedMigration => {
    const running = Effect.flatMap(readSchema(tables), (schema = "") =>
      Effect.forEach(statements(dialect, prefix, schema), (text) => sql.unsafe(text).unprepared)
    )
    return [index + 1, name, Effect.succeed(running)]
  })
  return Migrator.make({})({ loader: Effect.succeed(resolved), table: `${prefix}_migrations` }).pipe(
    Effect.provideService(SqlClient, sql),
    Effect.provideService(BeginTransaction, beginTexts[dialect]),
    // The migrator turns the error of a migration into a defect.
    Effect.catchDefect(Effect.fail)
  )
}

/** The error that has the database's own message. */
const rootError = (error: unknown): unknown => {
  if (error instanceof Migrator.MigrationError) return rootError(error.cause)
  return isSqlError(error) ? withDriverMessage(error) : error
}

/** If the tables are up to date, it only reads, so it needs no right to change them. */
export const migrate = Effect.fnUntraced(function* (
  operation: string,
  options: { readonly prefix?: string | undefined } | undefined
): Effect.fn.Return<Tables, StoreError, SqlClient> {
  const prefix = checkPrefix(operation, checkOptions(options)?.prefix ?? "effect_barriers")
  const sql = yield* SqlClient
  const dialect = dialectOf(sql)
  if (dialect === undefined) {
    return yield* storeError("InvalidInput", operation, `it needs PostgreSQL or SQLite, not ${show(sql.driver)}`)
  }
  if (transactionOf(sql, yield* Effect.context<never>()) !== undefined) {
    return yield* storeError("InvalidInput", operation, "it cannot start inside a transaction")
  }

  const tables: Tables = { sql: sql.withoutTransforms(), dialect, prefix }
  const orUnavailable = <A>(what: string, step: Effect.Effect<A, unknown>): Effect.Effect<A, StoreError> =>
    Effect.mapError(onSystemClock(outsideTransactions(sql, step)), (error) =>
      storeError("Unavailable", operation, what, rootError(error))
    )

  const currentVersion = orUnavailable(`it could not read ${prefix}_migrations`, readVersion(tables))
  if ((yield* currentVersion) < migrations.length) {
    const what = `it could not create or migrate the tables ${prefix}_*. Their owner can, with Distributed.migrateSql`
    // The failure does not matter if another process has migrated them meanwhile.
    yield* Effect.catch(orUnavailable(what, runMigrations(tables)), (error) =>
      Effect.flatMap(currentVersion, (version) => (version < migrations.length ? error : Effect.void))
    )
  }
  const version = yield* currentVersion
  if (version > migrations.length) {
    const what = `the tables ${prefix}_* have schema version ${version}, and this release knows ${migrations.length}`
    return yield* storeError("UnsupportedFormat", operation, what)
  }

  const lacking = yield* orUnavailable("it could not check its permissions", readLackingRights(tables))
  if (lacking.length > 0) return yield* storeError("Unavailable", operation, `the user lacks ${lacking.join(", ")}`)
  const schema = yield* orUnavailable("it could not find its schema", readSchema(tables))
  return { sql, dialect, prefix, schema }
})
