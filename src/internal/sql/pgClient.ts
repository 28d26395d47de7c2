/** What the client of `@effect/sql-pg` has beyond `SqlClient`. The package is not a dependency, so its types are here. */
import type * as Effect from "effect/Effect"
import type * as Pool from "effect/Pool"
import type * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import type { SqlClient } from "effect/sql/SqlClient"

/** The client of another driver may have none of these. */
export interface PgFeatures {
  readonly poolStats?: Effect.Effect<Pool.Stats>
  /** Holds a connection until the scope closes. */
  readonly listen?: (
    channel: string
  ) => Effect.Effect<Queue.Dequeue<{ readonly payload: string }, unknown>, unknown, Scope.Scope>
}

export const pgFeaturesOf = (sql: SqlClient): PgFeatures => sql as PgFeatures
