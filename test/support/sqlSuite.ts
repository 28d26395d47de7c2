import { it } from "@effect/vitest"
import { Context, Effect, Layer } from "effect"
import { SqlClient } from "effect/sql/SqlClient"
import { ConnectionError, SqlError } from "effect/sql/SqlError"
import * as Distributed from "effect-barriers/Distributed"
import { randomBytes } from "node:crypto"
import { mkdtempSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { DatabaseSync } from "node:sqlite"
import { afterAll, beforeAll, describe } from "vitest"
import { withLogs } from "./helpers.ts"
import { startPostgres } from "./postgres.ts"
import { bundled, startScript } from "./processes.ts"
import { sqlAt, sqlStoreAt } from "./sql.ts"

export const newPrefix = () => `t${randomBytes(6).toString("hex")}`

export const usePostgres = () => {
  const server = {} as Awaited<ReturnType<typeof startPostgres>>
  beforeAll(async () => void Object.assign(server, await startPostgres()))
  afterAll(() => server.stop())
  return { isPg: true, server, address: (_prefix = "") => server.url }
}

/** Each prefix has a file of its own. */
export const useSqlite = () => {
  let folder: string
  beforeAll(() => void (folder = mkdtempSync(join(tmpdir(), "effect-barriers-sqlite-"))))
  afterAll(() => rmSync(folder, { recursive: true, force: true }))
  return { isPg: false, server: undefined, address: (prefix = "store") => join(folder, `${prefix}.db`) }
}

export type Database = ReturnType<typeof usePostgres | typeof useSqlite>

export const onEachDatabase = (suite: (database: Database) => void) => {
  describe("on PostgreSQL", () => suite(usePostgres()))
  describe("on SQLite", () => suite(useSqlite()))
}

/** Yields two stores on the same tables. */
export const twoStores =
  (database: Database) =>
  (options: Distributed.SqlOptions = {}) =>
    Effect.suspend(() => Layer.build(sqlStoreAt(database.address(options.prefix), options))).pipe(
      Effect.map(Context.get(Distributed.Store)),
      Effect.replicateEffect(2)
    )

/** A process that is stopped in a write holds all of SQLite, so this stops it between two. */
const stopBetweenWrites = (child, file: string) => {
  const kill = child.kill.bind(child)
  child.kill = (signal) => {
    if (signal !== "SIGSTOP") return kill(signal)
    using database = new DatabaseSync(file, { timeout: 60_000 })
    database.exec("BEGIN IMMEDIATE")
    kill(signal)
    const isRunning = () => !/\) [TZ]/.test(readFileSync(`/proc/${child.pid}/stat`, "utf8"))
    while (process.platform === "linux" && isRunning());
    database.exec("ROLLBACK")
  }
}

/** Starts a job of `sqlPeer.ts` in a process of its own. */
export const startSqlPeer = (database: Database, options, job: string, ...args: Array<string>) => {
  const address = database.address(options.prefix)
  const peer = startScript(bundled("sqlPeer"), [address, JSON.stringify(options), job, ...args])
  if (!database.isPg) stopBetweenWrites(peer.child, address)
  return peer
}

export const connectionLost = new SqlError({ reason: new ConnectionError({ cause: new Error("The test cut it") }) })

/** A client whose reserved connections, which only the store uses, run each statement through `tap.around`. */
const tapped = (sql, tap) =>
  Object.assign((...args) => sql(...args), sql, {
    reserve: Effect.map(sql.reserve, (connection: any) => {
      const through = (method: string) => (text, values) =>
        Effect.suspend(() => {
          if (tap.isDown && text !== "ROLLBACK") return Effect.fail(connectionLost)
          tap.statements.push(text)
          return tap.around(text, connection[method](text, values))
        })
      return { executeValues: through("executeValues"), executeValuesUnprepared: through("executeValuesUnprepared") }
    })
  })

/**
 * Tests on the real clock, with tables of their own. The body has a store and its client, and `there` runs an effect on
 * another such pair. `client` among the options configures the first client, and `other` the second store.
 */
export const sqlTests =
  (database: Database) =>
  (
    title: string,
    { client = {}, other: ofOther = {}, ...options }: any,
    body: (tools: any) => Generator<any, void, any>
  ) =>
    it.live(
      title,
      () =>
        Effect.gen(function* () {
          const settings = { prefix: newPrefix(), ...options }
          const { prefix } = settings
          const address = database.address(prefix)
          const other = yield* Layer.build(sqlStoreAt(address, { ...settings, ...ofOther }))
          const sql = Context.get(yield* Layer.build(sqlAt(address, client)), SqlClient)
          const tap = {
            isDown: false,
            goDown: () => (tap.isDown = true),
            statements: [] as Array<string>,
            around: (_text: string, running) => running
          }
          const here = Layer.provideMerge(Distributed.layerSql(settings), Layer.succeed(SqlClient, tapped(sql, tap)))
          const there = (effect) => Effect.updateContext(effect, (context) => Context.merge(context, other))
          const query = (text: string) =>
            Context.get(other, SqlClient).unsafe(text.replaceAll("@", `${prefix}_`)).values
          const tools = { address, query, settings, sql, tap, there }
          yield* Effect.provide(
            withLogs((logs) => Effect.scoped(Effect.gen(() => body({ ...tools, logs })))),
            Layer.fresh(here)
          )
        }) as Effect.Effect<void>
    )
