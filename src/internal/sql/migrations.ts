/** The tables, and the checks that a database can be the store. A released migration never changes: add another. */
import * as Effect from "effect/Effect"
import * as Migrator from "effect/sql/Migrator"
import { BeginTransaction, SqlClient } from "effect/sql/SqlClient"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import type { StoreError } from "../../Errors.ts"
import { checkOptions, show } from "../input.ts"
import { onSystemClock } from "../store/client.ts"
import { storeError } from "../store/storeErrors.ts"
import { outsideTransactions, transactionOf } from "./callerContext.ts"
import { detailed } from "./sqlErrors.ts"
import { type Dialect, statementsFor } from "./statements.ts"

/**
 * PostgreSQL keeps a plan that it made for a small table until the next ANALYZE, and a batch can add a million rows
 * before that. Only a function can carry its own planner settings, so these are the way to the rows.
 */
const indexed = (prefix: string, schema: string): Array<string> => {
  const rows = `${prefix}_rows`
  const among = "id = ANY (ARRAY(SELECT json_array_elements_text($1)))"
  const define = (head: string, result: string, body: string): string =>
    `CREATE FUNCTION ${prefix}_${head} RETURNS ${result} LANGUAGE plpgsql SET enable_seqscan = off
      SET enable_bitmapscan = off SET plan_cache_mode = force_generic_plan SET search_path = ${schema}
      AS 'BEGIN ${body}; END'`
  const query = (head: string, rest: string): string =>
    define(head, `SETOF ${rows} STABLE ROWS 10`, `RETURN QUERY SELECT * FROM ${rows} WHERE ${rest}`)
  return [
    query("get(json)", among),
    query("in_order(text, float8, integer)", "list = $1 AND ord > $2 ORDER BY ord, id LIMIT $3"),
    query("in_group(text, integer)", "grp = $1 ORDER BY id LIMIT $2"),
    define("remove(json)", "boolean", `DELETE FROM ${rows} WHERE ${among}; RETURN true`)
  ]
}

const first = (isPg: boolean, prefix: string, schema: string): Array<string> => {
  const [key, number] = isPg ? ['text COLLATE "C"', "double precision"] : ["text", "real"]
  const clustered = isPg ? "" : "WITHOUT ROWID"
  return [
    `CREATE TABLE ${prefix}_names (instance ${key} PRIMARY KEY, name ${key} UNIQUE, format integer NOT NULL,
      revision ${number} NOT NULL, state text NOT NULL, expires_at ${number} NOT NULL, topic ${key}, look_at ${number})`,
    `CREATE INDEX ${prefix}_names_expiry ON ${prefix}_names (expires_at)`,
    `CREATE INDEX ${prefix}_names_due ON ${prefix}_names (topic, look_at) WHERE look_at IS NOT NULL`,
    `CREATE TABLE ${prefix}_rows (id ${key} PRIMARY KEY, list ${key}, ord ${number}, grp ${key}, value text NOT NULL)
      ${clustered}`,
    `CREATE INDEX ${prefix}_rows_order ON ${prefix}_rows (list, ord, id) WHERE list IS NOT NULL`,
    `CREATE INDEX ${prefix}_rows_group ON ${prefix}_rows (grp, id) WHERE grp IS NOT NULL`,
    `CREATE TABLE ${prefix}_gates (instance ${key} PRIMARY KEY, is_open boolean NOT NULL) ${clustered}`,
    ...(isPg ? indexed(prefix, schema) : [`CREATE TABLE ${prefix}_hints (id integer PRIMARY KEY, hint text NOT NULL)`])
  ]
}

const migrations = [first]

export interface Schema {
  readonly sql: SqlClient
  readonly dialect: Dialect
  readonly prefix: string
  /** On PostgreSQL, the one that has the tables, quoted. */
  readonly schema?: string | undefined
}

const versionOf = Effect.fnUntraced(function* ({ dialect, prefix, sql }: Schema): Effect.fn.Return<number, SqlError> {
  const table = `${prefix}_migrations`
  const found = yield* dialect === "pg"
    ? sql`SELECT 1 WHERE to_regclass(${table}) IS NOT NULL`.values
    : sql`SELECT 1 FROM sqlite_master WHERE name = ${table}`.values
  return found.length === 0 ? 0 : Number((yield* sql.unsafe(`SELECT max(migration_id) FROM ${table}`).values)[0]![0])
})

const schemaOf = ({ dialect, prefix, sql }: Schema): Effect.Effect<string | undefined, SqlError> =>
  dialect === "pg"
    ? Effect.map(
        sql`SELECT relnamespace::regnamespace::text FROM pg_class WHERE oid = to_regclass(${`${prefix}_migrations`})`
          .values,
        (rows) => rows[0]![0] as string
      )
    : Effect.undefined

const apply = ({ dialect, prefix, sql }: Schema): Effect.Effect<unknown, unknown> => {
  const steps = migrations.map((migration, index): Migrator.ResolvedMigration => {
    const running = Effect.flatMap(schemaOf({ dialect, prefix, sql }), (schema = "") =>
      Effect.forEach(migration(dialect === "pg", prefix, schema), (text) => sql.unsafe(text).unprepared)
    )
    return [index + 1, migration.name, Effect.succeed(running)]
  })
  return Migrator.make({})({ loader: Effect.succeed(steps), table: `${prefix}_migrations` }).pipe(
    Effect.provideService(SqlClient, sql),
    Effect.provideService(BeginTransaction, statementsFor(dialect, prefix).begin.text),
    Effect.catchDefect(Effect.fail)
  )
}

const lackingRights = ({ dialect, prefix, sql }: Schema): Effect.Effect<ReadonlyArray<unknown>, SqlError> =>
  dialect === "pg"
    ? sql`SELECT action || ' on ' || name FROM unnest(ARRAY['_names', '_rows', '_gates']) part,
        concat(${prefix}::text, part) name, unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) action
        WHERE NOT has_table_privilege(name, action)`.values
    : Effect.succeed([])

const explain = (error: unknown): unknown =>
  isSqlError(error) ? detailed(error) : error instanceof Migrator.MigrationError ? explain(error.cause) : error

/** Brings the tables up to date. If they are, it only reads, so it needs no right to change them. */
export const migrate = Effect.fnUntraced(function* (
  operation: string,
  options: { readonly prefix?: string | undefined } | undefined
): Effect.fn.Return<Schema, StoreError, SqlClient> {
  const prefix = checkOptions(options)?.prefix ?? "effect_barriers"
  // It goes into statements, and PostgreSQL cuts a longer identifier.
  if (typeof prefix !== "string" || !/^[a-z][a-z0-9_]{0,39}$/.test(prefix)) {
    const rule = "up to 40 lowercase letters, digits and underscores, with a letter first"
    throw new RangeError(`${operation}: prefix must be ${rule}, got ${show(prefix)}`)
  }
  const sql = yield* SqlClient
  const dialect = sql.onDialectOrElse({
    pg: () => "pg" as const,
    sqlite: () => "sqlite" as const,
    orElse: () => undefined
  })
  if (dialect === undefined)
    return yield* storeError("InvalidInput", operation, `it needs PostgreSQL or SQLite, not ${show(sql.driver)}`)
  if (transactionOf(sql, yield* Effect.context<never>()) !== undefined)
    return yield* storeError("InvalidInput", operation, "it cannot start inside a transaction")

  const schema: Schema = { sql: sql.withoutTransforms(), dialect, prefix }
  const trying = <A>(what: string, step: Effect.Effect<A, unknown>): Effect.Effect<A, StoreError> =>
    Effect.mapError(onSystemClock(outsideTransactions(sql, step)), (error) =>
      storeError("Unavailable", operation, what, explain(error))
    )
  const reading = trying(`it could not read ${prefix}_migrations`, versionOf(schema))
  if ((yield* reading) < migrations.length) {
    const what = `it could not create or migrate the tables ${prefix}_*. Their owner can, with Distributed.migrateSql`
    // Another process may have done it meanwhile.
    yield* Effect.catch(trying(what, apply(schema)), (error) =>
      Effect.flatMap(reading, (version) => (version < migrations.length ? error : Effect.void))
    )
  }
  const version = yield* reading
  if (version > migrations.length) {
    const what = `the tables ${prefix}_* have schema version ${version}, and this release knows ${migrations.length}`
    return yield* storeError("UnsupportedFormat", operation, what)
  }
  const lacking = yield* trying("it could not check its permissions", lackingRights(schema))
  if (lacking.length > 0) return yield* storeError("Unavailable", operation, `the user lacks ${lacking.join(", ")}`)
  return { sql, dialect, prefix, schema: yield* trying("it could not find its schema", schemaOf(schema)) }
})
