import { it } from "@effect/vitest"
import { Context, Effect, Exit, Layer, Scope } from "effect"
import { SqlClient } from "effect/sql/SqlClient"
import { withLogs } from "../../support/helpers.ts"
import { scopedProxy } from "../../support/proxy.ts"
import { sqlStoreAt } from "../../support/sql.ts"
import { newPrefix } from "../../support/sqlSuite.ts"

/**
 * Tests of a store that reaches PostgreSQL through a `proxy`. `there` runs an effect on a store with a direct connection,
 * and `close` closes the first store with its client. They spend their time waiting, so they run side by side.
 */
export const proxiedTests =
  (serverOf: Effect.Effect<any, never, Scope.Scope>) =>
  (title: string, { client = {}, ...options }: any, body: (tools: any) => Generator<any, void, any>) =>
    it.live(
      title,
      () =>
        Effect.gen(function* () {
          const server = yield* serverOf
          const settings = { prefix: newPrefix(), ...options }
          const other = yield* Layer.build(sqlStoreAt(server.url, settings))
          const query = (text: string) =>
            Context.get(other, SqlClient).unsafe(text.replaceAll("@", `${settings.prefix}_`)).values
          yield* query("CREATE TABLE @log (entry text)")

          const scope = yield* Scope.fork(yield* Effect.scope)
          // The proxy stops first, which cuts what is still silent.
          const proxy = yield* scopedProxy(server.port, "postgres")
          const here = yield* Layer.buildWithScope(sqlStoreAt(proxy.url, settings, client), scope)
          const sql = Context.get(here, SqlClient)
          const tools = {
            close: Scope.close(scope, Exit.void),
            proxy,
            query,
            server,
            settings,
            sql,
            there: (effect) => Effect.provideContext(effect, other),
            /** Leaves `count` idle connections in the pool. */
            warmUp: (count) => Effect.replicateEffect(sql`SELECT 1 FROM pg_sleep(0.1)`, count, { concurrency: count }),
            write: (entry) => sql`INSERT INTO ${sql(`${settings.prefix}_log`)} VALUES (${entry})`,
            written: Effect.map(query("SELECT entry FROM @log ORDER BY entry"), (rows: any) => rows.flat())
          }
          const running = withLogs((logs) => Effect.scoped(Effect.gen(() => body({ ...tools, logs }))))
          yield* Effect.provideContext(running, here)
        }) as Effect.Effect<void>,
      { concurrent: true }
    )
