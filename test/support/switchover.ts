/** A primary and its replica, and a planned move from one to the other that loses no acknowledged change. */
import { Context, Effect, Layer, Schedule } from "effect"
import { SqlClient } from "effect/sql/SqlClient"
import { startPostgresWithStandby } from "./postgres.ts"
import { scopedRedis } from "./redis.ts"
import { sqlAt } from "./sql.ts"

export interface ServerPair {
  readonly primary: { readonly port: number; readonly url: string }
  readonly replica: { readonly port: number; readonly url: string }
  /** Promotes the replica. The old primary keeps its connections, and refuses their writes. */
  readonly switchOver: Effect.Effect<void>
}

const until = <E>(isSo: Effect.Effect<boolean, E>) =>
  Effect.repeat(isSo, { until: (answer) => answer, schedule: Schedule.spaced(10) })

export const postgresPairWith = Effect.fnUntraced(function* (settings?: Record<string, string>) {
  const { primary, standby } = yield* Effect.acquireRelease(
    Effect.promise(() => startPostgresWithStandby(settings)),
    (servers) => Effect.promise(() => servers.standby.stop().then(servers.primary.stop))
  )
  const connect = (url: string) => Effect.map(Layer.build(sqlAt(url, { maxConnections: 1 })), Context.get(SqlClient))
  const [old, next] = [yield* connect(primary.url), yield* connect(standby.url)]

  const turnReadOnly = Effect.gen(function* () {
    yield* old`ALTER SYSTEM SET default_transaction_read_only = on`
    yield* old`SELECT pg_reload_conf()`
    yield* until(Effect.map(old`SHOW transaction_read_only`.values, ([[setting]]) => setting === "on"))
    // The server signals its sessions one after another, and a transaction that began before that can still write.
    yield* Effect.sleep(100)
    yield* old`
      SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity
      WHERE backend_type = 'client backend' AND xact_start IS NOT NULL AND pid <> pg_backend_pid()`
  })
  const catchUp = Effect.gen(function* () {
    const [[end]] = yield* old`SELECT pg_current_wal_flush_lsn()::text`.values
    const hasReplayed = next`SELECT pg_last_wal_replay_lsn() >= ${end}::text::pg_lsn`.values
    yield* until(Effect.map(hasReplayed, ([[answer]]) => answer === true))
  })
  const switchOver = Effect.orDie(Effect.all([turnReadOnly, catchUp, next`SELECT pg_promote()`], { discard: true }))
  return { primary, replica: standby, switchOver } satisfies ServerPair
}, Effect.orDie)

export const postgresPair = postgresPairWith()

export const redisPair = Effect.gen(function* () {
  const settings = ["--repl-diskless-sync", "no", "--hz", "100"]
  const [primary, replica] = [yield* scopedRedis(settings), yield* scopedRedis(settings)]
  const reports = (server: typeof primary, text: string) =>
    until(Effect.promise(async () => (await server.command("INFO", "replication")).includes(text)))
  yield* Effect.promise(() => replica.command("REPLICAOF", "127.0.0.1", primary.port))
  yield* reports(primary, "state=online")

  const switchOver = Effect.gen(function* () {
    yield* Effect.promise(() => primary.command("FAILOVER"))
    yield* reports(replica, "role:master")
    yield* reports(primary, "master_failover_state:no-failover")
  })
  return { primary, replica, switchOver } satisfies ServerPair
})
