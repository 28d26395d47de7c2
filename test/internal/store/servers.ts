import { describe, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { SqlClient } from "effect/sql/SqlClient"
import * as Distributed from "effect-barriers/Distributed"
import { withLogs } from "../../support/helpers.ts"
import { scopedProxy } from "../../support/proxy.ts"
import { clientAt } from "../../support/redis.ts"
import { describeWithRedis, useRedis, using } from "../../support/redisSuite.ts"
import { sqlAt, sqlStoreAt } from "../../support/sql.ts"
import { newPrefix, usePostgres, useSqlite } from "../../support/sqlSuite.ts"

/** A store's server, as the tests of bad conditions need it. */
export interface TestServer {
  readonly address: (prefix: string) => string
  readonly layerAt: (address: string, options: any) => any
  /** Absent on Redis. */
  readonly dialect?: "pg" | "sqlite"
  /** Absent on SQLite. */
  readonly proxy?: () => Effect.Effect<any, never, any>
  /** Copies all state under the prefix. Yields the effect that puts the copy back, as a failover to it would. */
  readonly backUp: (prefix: string, id: string) => Effect.Effect<Effect.Effect<unknown, any>, any, any>
}

const backUpKeys = `
  for _, key in ipairs(redis.call('KEYS', ARGV[1] .. ':*')) do
    redis.call('HSET', ARGV[2], key, redis.call('DUMP', key))
  end`
const restoreKeys = `
  for _, key in ipairs(redis.call('KEYS', ARGV[1] .. ':*')) do redis.call('DEL', key) end
  local backup = redis.call('HGETALL', ARGV[2])
  for at = 1, #backup, 2 do redis.call('RESTORE', backup[at], 0, backup[at + 1]) end`

const redisServer = (): TestServer => {
  const server = useRedis()
  const run = (script, ...args) => Effect.promise(() => server.command("EVAL", script, 0, ...args))
  return {
    address: () => server.url,
    // Not `storeAt`, which drops the store's logs.
    layerAt: (url, options) => Layer.provide(Distributed.layerRedis(options), clientAt(url)),
    proxy: () => scopedProxy(server.port),
    backUp: (prefix, id) => Effect.as(run(backUpKeys, prefix, id), run(restoreKeys, prefix, id))
  }
}

const sqlServer = ({ address, isPg, server }): TestServer => {
  const forEachTable = (prefix, statementsFor) =>
    Effect.provide(
      SqlClient.use((sql) => {
        const statements = ["names", "rows", "gates"].flatMap((table) => statementsFor(`${prefix}_${table}`))
        return sql.withTransaction(Effect.forEach(statements, (text: string) => sql.unsafe(text)))
      }),
      sqlAt(address(prefix))
    )
  const copy = (id) => (table) => [`CREATE TABLE ${id}_${table} AS SELECT * FROM ${table}`]
  const restore = (id) => (table) => [`DELETE FROM ${table}`, `INSERT INTO ${table} SELECT * FROM ${id}_${table}`]
  return {
    address,
    dialect: isPg ? "pg" : "sqlite",
    layerAt: sqlStoreAt,
    proxy: server && (() => scopedProxy(server.port, "postgres")),
    backUp: (prefix, id) => Effect.as(forEachTable(prefix, copy(id)), forEachTable(prefix, restore(id)))
  }
}

export const onEachNetworkServer = (suite: (server: TestServer) => void) => {
  describeWithRedis("on Redis", { concurrent: true }, () => suite(redisServer()))
  describe("on PostgreSQL", { concurrent: true }, () => suite(sqlServer(usePostgres())))
}

export const onEachServer = (suite: (server: TestServer) => void) => {
  onEachNetworkServer(suite)
  describe("on SQLite", () => suite(sqlServer(useSqlite())))
}

/**
 * Tests on the real clock. The body runs on a store behind `proxy`, where there is one, and `there` runs an effect on
 * another store. Neither a lease nor the `outageLimit` ends within a test, so a wait that depends on one never ends.
 */
export const serverTests = (server: TestServer) => (title: string, body: (tools: any) => Generator<any, void, any>) =>
  it.live(title, () =>
    withLogs((logs) =>
      Effect.gen(function* () {
        const settings = { prefix: newPrefix(), lease: "1 hour", outageLimit: "1 hour" }
        const direct = server.address(settings.prefix)
        const proxy = server.proxy && (yield* server.proxy())
        const layer = server.layerAt(proxy?.url ?? direct, settings)
        const there = yield* using(server.layerAt(direct, settings))
        const here = yield* using(layer)
        const backUp = Effect.suspend(() => server.backUp(settings.prefix, newPrefix()))
        const tools = { backUp, layer, logs, proxy, there }
        yield* here(Effect.scoped(Effect.gen(() => body(tools))))
      }).pipe(Effect.scoped)
    )
  )
