/** The servers of one round, and what an administrator can do to them. */
import { Context, Effect, Layer, type Scope } from "effect"
import { SqlClient } from "effect/sql/SqlClient"
import { randomBytes } from "node:crypto"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { sqlAt } from "../support/sql.ts"
import { postgresPairWith, redisPair } from "../support/switchover.ts"
import type { Plan } from "./plan.ts"

export interface Servers {
  /** Starts the names of the store's tables or keys, and of the ledger. */
  readonly prefix: string
  /** The primary's port. SQLite has none, and its one client is shared by every store of the round. */
  readonly reach: { readonly port: number } | { readonly client: Context.Context<SqlClient> }
  /** Promotes the replica, and yields its port. */
  readonly switchOver: Effect.Effect<number>
  /** For this long the server answers none of the store's requests. */
  readonly stall: (millis: number) => Effect.Effect<void>
  readonly readLedger: Effect.Effect<Array<string>>
}

const noSuchFault = Effect.die(new Error("This round's plan has no such fault"))

const createLedger = (sql: SqlClient, prefix: string) => sql`CREATE TABLE ${sql(`${prefix}_ledger`)} (id text)`

const readLedger = (sql: SqlClient, prefix: string) =>
  Effect.orDie(Effect.map(sql`SELECT id FROM ${sql(`${prefix}_ledger`)}`.values, (rows) => rows.flat().map(String)))

const connect = (url: string) => Effect.map(Layer.build(sqlAt(url, { maxConnections: 4 })), Context.get(SqlClient))

/** The manual asks for the timeout. Without it, a transaction behind a silent connection holds its locks for ever. */
export const postgresSettings = { fsync: "off", idle_in_transaction_session_timeout: "5s" }

export interface SharedPostgres {
  readonly port: number
  readonly url: string
}

const onPostgres = Effect.fnUntraced(function* (plan: Plan, prefix: string, shared: SharedPostgres) {
  const pair = plan.faults.some(({ kind }) => kind === "move") ? yield* postgresPairWith(postgresSettings) : undefined
  const primary = pair?.primary ?? shared
  let sql = yield* connect(primary.url)
  const onReplica = pair === undefined ? sql : yield* connect(pair.replica.url)
  yield* createLedger(sql, prefix)

  const stall = (millis: number) =>
    Effect.suspend(() =>
      sql.withTransaction(Effect.andThen(sql`LOCK TABLE ${sql(`${prefix}_rows`)}`, Effect.sleep(millis)))
    )
  const switchOver = Effect.gen(function* () {
    if (pair === undefined) return yield* noSuchFault
    yield* pair.switchOver
    sql = onReplica
    return pair.replica.port
  })
  return {
    prefix,
    reach: { port: primary.port },
    switchOver,
    // A move or a deadlock can end the stall early.
    stall: (millis) => Effect.ignoreCause(stall(millis)),
    readLedger: Effect.suspend(() => readLedger(sql, prefix))
  } satisfies Servers
})

const onRedis = Effect.fnUntraced(function* (prefix: string) {
  const pair = yield* redisPair
  let primary = pair.primary
  const switchOver = Effect.map(pair.switchOver, () => {
    primary = pair.replica
    return primary.port
  })
  const stall = (millis: number) => Effect.promise(() => primary.command("CLIENT", "PAUSE", millis, "WRITE"))
  return { prefix, reach: { port: primary.port }, switchOver, stall, readLedger: Effect.succeed([]) } satisfies Servers
})

const onSqlite = Effect.fnUntraced(function* (prefix: string) {
  const folder = mkdtempSync(join(tmpdir(), "effect-barriers-trial-"))
  yield* Effect.addFinalizer(() => Effect.sync(() => rmSync(folder, { recursive: true, force: true })))
  const client = yield* Layer.build(sqlAt(join(folder, "store.db")))
  const sql = Context.get(client, SqlClient)
  yield* createLedger(sql, prefix)
  return {
    prefix,
    reach: { client },
    switchOver: noSuchFault,
    stall: () => noSuchFault,
    readLedger: readLedger(sql, prefix)
  } satisfies Servers
})

/** Rounds on PostgreSQL share a server, unless they move away from it. */
export const serversFor = (plan: Plan, shared: SharedPostgres): Effect.Effect<Servers, never, Scope.Scope> => {
  const prefix = `t${randomBytes(6).toString("hex")}`
  if (plan.backend === "postgres") return Effect.orDie(onPostgres(plan, prefix, shared))
  return plan.backend === "redis" ? onRedis(prefix) : Effect.orDie(onSqlite(prefix))
}
