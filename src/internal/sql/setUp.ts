/**
 * Starts a store: checks that the driver and the database will do, brings the tables up to date, and checks the grants.
 */
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import type * as Scope from "effect/Scope"
import { SqlClient } from "effect/sql/SqlClient"
import type { StoreError } from "../../Errors.ts"
import { checkOptions, show } from "../input.ts"
import { onSystemClock } from "../store/client.ts"
import { storeError } from "../store/storeErrors.ts"
import { transactionOf } from "./callerContext.ts"
import { type Database, type Findings, makeDatabase, useForItself } from "./database.ts"
import { overdueMillis } from "./loan.ts"
import { repairFunctions, runMigrations } from "./migrate.ts"
import type { Arguments, Dialect, Query } from "./query.ts"
import {
  beginWithoutLock,
  findIfReadOnlyOnPurpose,
  findTables,
  listLackingRights,
  listStaleFunctions
} from "./setUpQueries.ts"
import { readSchemaVersion, readServerVersion, touchTables } from "./setUpQueries.ts"
import { connectionsOf } from "./sharedConnections.ts"
import { functionSignatures, migrations } from "./tables.ts"
import { rollback } from "./writeQueries.ts"

/** A start may have to connect and to migrate, so it gets this long even under a shorter `outageLimit`. */
const shortestStartMillis = 5000

const retryMillis = 100

const oldestServers = {
  pg: { name: "PostgreSQL 13", major: 13, minor: 0 },
  sqlite: { name: "SQLite 3.38", major: 3, minor: 38 }
}

interface Start {
  /** The public function that is starting, for messages. */
  readonly operation: string
  /** The schema is not known yet, so the queries of this `Database` find the tables on the search path. */
  readonly database: Database
}

/** The prefix is spliced into statements, and PostgreSQL would cut the identifiers that a longer prefix makes. */
const checkPrefix = (operation: string, prefix: unknown): string => {
  if (typeof prefix === "string" && /^[a-z][a-z0-9_]{0,39}$/.test(prefix)) return prefix
  const rule = "up to 40 lowercase letters, digits and underscores, with a letter first"
  throw new RangeError(`${operation}: prefix must be ${rule}, got ${show(prefix)}`)
}

const dialectOf = (sql: SqlClient): Dialect | undefined =>
  sql.onDialectOrElse({ pg: (): Dialect => "pg", sqlite: (): Dialect => "sqlite", orElse: () => undefined })

const orUnavailable = <A>(
  { operation }: Start,
  what: string,
  step: Effect.Effect<A, { readonly cause: unknown }>
): Effect.Effect<A, StoreError> =>
  Effect.mapError(step, ({ cause }) => storeError("Unavailable", operation, what, cause))

/**
 * Runs one query of the start. `what` is the message if the query fails. A database that is down fails the start at
 * once. But after a silence the query is tried again and again, with twice the time limit after each silence, since the
 * pool's other connections may be bad too.
 */
const ask = Effect.fnUntraced(function* <Args extends Arguments, Row>(
  start: Start,
  what: string,
  query: Query<Args, Row>,
  args: NoInfer<Args>
): Effect.fn.Return<Array<Row>, StoreError> {
  let silences = 0
  while (true) {
    const asking = useForItself(start.database, (run) => run(query, args), overdueMillis * 2 ** silences)
    const result = yield* Effect.result(asking)
    if (Result.isSuccess(result)) return result.success
    const { cause, diagnosis } = result.failure
    if (diagnosis === "unanswered") silences++
    if (silences === 0 || diagnosis === "refused") return yield* storeError("Unavailable", start.operation, what, cause)
    yield* Effect.sleep(retryMillis)
  }
})

const checkServer = Effect.fnUntraced(function* (start: Start): Effect.fn.Return<void, StoreError> {
  const oldest = oldestServers[start.database.dialect]
  const [version] = yield* ask(start, "it could not reach the database", readServerVersion, {})
  if (version === undefined || version.major > oldest.major) return
  if (version.major === oldest.major && version.minor >= oldest.minor) return
  return yield* storeError("InvalidInput", start.operation, `it needs ${oldest.name} or later, not ${version.text}`)
})

/** Some drivers for SQLite lend another connection for each statement. ROLLBACK then finds no transaction. */
const checkSqliteDriver = ({ database, operation }: Start): Effect.Effect<unknown, StoreError> => {
  const trying = useForItself(database, (run) => Effect.andThen(run(beginWithoutLock, {}), run(rollback, {})))
  const what =
    `the driver ${show(database.sql.driver)} does not keep a transaction open on a reserved connection. ` +
    "Use one that does, such as @effect/sql-sqlite-node"
  return Effect.mapError(trying, ({ cause }) => storeError("InvalidInput", operation, what, cause))
}

interface Tables {
  /** 0 if there are none yet. */
  readonly version: number
  /** On PostgreSQL, the schema that has the tables, quoted. */
  readonly schema: string | undefined
}

const readTables = Effect.fnUntraced(function* (start: Start): Effect.fn.Return<Tables, StoreError> {
  const what = `it could not read ${start.database.prefix}_migrations`
  const [found] = yield* ask(start, what, findTables, {})
  if (found === undefined) return { version: 0, schema: undefined }
  const [version = 0] = yield* ask(start, what, readSchemaVersion, {})
  return { version, schema: found.schema }
})

const ensureTables = Effect.fnUntraced(function* (start: Start): Effect.fn.Return<Tables, StoreError> {
  const { database, operation } = start
  const { prefix } = database
  let tables = yield* readTables(start)
  if (tables.version < migrations.length) {
    const what = `it could not create or migrate the tables ${prefix}_*. Their owner can, with Distributed.migrateSql`
    const migrated = yield* Effect.exit(orUnavailable(start, what, runMigrations(database)))
    tables = yield* readTables(start)
    // A failure does not matter if another process has migrated them meanwhile.
    if (tables.version < migrations.length) yield* migrated
  }
  if (tables.version > migrations.length) {
    const what = `the tables ${prefix}_* have schema version ${tables.version}, and this release knows ${migrations.length}`
    return yield* storeError("UnsupportedFormat", operation, what)
  }
  return tables
})

const ensureFunctionsAndRights = Effect.fnUntraced(function* (
  start: Start,
  schema: string
): Effect.fn.Return<void, StoreError> {
  const { database, operation } = start
  const args = { schema, signatures: functionSignatures(database.prefix) }
  const stale = yield* ask(start, "it could not check its functions", listStaleFunctions, args)
  if (stale.length > 0) {
    const what =
      `the functions ${stale.join(", ")} are missing, or were made for another schema than ${schema}. ` +
      "Their owner can repair them, with Distributed.migrateSql"
    yield* orUnavailable(start, what, repairFunctions(database, schema))
  }
  const lacking = yield* ask(start, "it could not check its permissions", listLackingRights, args)
  if (lacking.length > 0) return yield* storeError("Unavailable", operation, `the user lacks ${lacking.join(", ")}`)
})

const prepare = Effect.fnUntraced(function* (start: Start): Effect.fn.Return<Findings, StoreError> {
  yield* checkServer(start)
  if (start.database.dialect === "sqlite") yield* checkSqliteDriver(start)
  const { schema } = yield* ensureTables(start)
  // Only SQLite has no schema.
  if (schema === undefined) yield* ask(start, "it could not find its tables", touchTables, {})
  else yield* ensureFunctionsAndRights(start, schema)
  if (start.database.connections.pool === undefined) return { schema, needsPrimary: false }
  const onPurpose = yield* ask(start, "it could not read the server's settings", findIfReadOnlyOnPurpose, {})
  return { schema, needsPrimary: onPurpose.length === 0 }
})

/**
 * Starts a store's use of the database. If the tables are up to date, this only reads, and so needs no right to alter
 * them.
 */
export const openDatabase = Effect.fnUntraced(function* (
  operation: string,
  options: { readonly prefix?: string | undefined } | undefined,
  outageMillis: number
): Effect.fn.Return<Database, StoreError, SqlClient | Scope.Scope> {
  const prefix = checkPrefix(operation, checkOptions(options)?.prefix ?? "effect_barriers")
  const sql = yield* SqlClient
  const dialect = dialectOf(sql)
  if (dialect === undefined) {
    return yield* storeError("InvalidInput", operation, `it needs PostgreSQL or SQLite, not ${show(sql.driver)}`)
  }
  if (transactionOf(sql, yield* Effect.context<never>()) !== undefined) {
    return yield* storeError("InvalidInput", operation, "it cannot start inside a transaction")
  }

  const parts = { sql, dialect, prefix, connections: yield* connectionsOf(sql) }
  const startMillis = Math.max(shortestStartMillis, outageMillis)
  const what = `the database did not answer within ${startMillis} ms, or none of the client's connections came free`
  const database = makeDatabase(parts, { schema: undefined, needsPrimary: false })
  const findings = yield* Effect.timeoutOrElse(prepare({ operation, database }), {
    duration: startMillis,
    orElse: () => storeError("Unavailable", operation, what)
  })
  return makeDatabase(parts, findings)
}, onSystemClock)
