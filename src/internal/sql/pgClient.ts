/**
 * What the client of `@effect/sql-pg` has beyond `SqlClient`. The package is not a dependency, so its types are here.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Pool from "effect/Pool"
import type * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import type { SqlClient } from "effect/sql/SqlClient"

export interface PgPool {
  readonly size: number
  readonly stats: () => Pool.Stats
  /** Holds a connection until the scope closes. */
  readonly listen: (
    channel: string
  ) => Effect.Effect<Queue.Dequeue<{ readonly payload: string }, unknown>, unknown, Scope.Scope>
}

interface PgClient {
  readonly poolStats: Effect.Effect<Pool.Stats>
  readonly listen: PgPool["listen"]
}

const isPgClient = (sql: SqlClient): sql is SqlClient & PgClient => sql.driver === "pg" && "poolStats" in sql

/**
 * The client's pool, which replaces a connection that is destroyed. SQLite has no pool. Neither has the client of
 * `PgClient.makeClient`, which never reconnects. That client's `poolStats` reports a pool of one, but is a constant
 * `Exit`, by which this function recognises it.
 */
export const poolOf = (sql: SqlClient): PgPool | undefined => {
  if (!isPgClient(sql) || Exit.isExit(sql.poolStats)) return undefined
  const stats = (): Pool.Stats => Effect.runSync(sql.poolStats)
  return { size: stats().max, stats, listen: sql.listen }
}
