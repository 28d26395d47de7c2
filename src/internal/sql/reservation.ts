/** One connection that was taken from the client, and the two ways to let go of it. Neither waits for the server. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { SqlClient } from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import type { SqlError } from "effect/sql/SqlError"

export class Reservation {
  readonly connection: Connection
  readonly #scope: Scope.Closeable

  constructor(connection: Connection, scope: Scope.Closeable) {
    this.connection = connection
    this.#scope = scope
  }

  /** A second call does nothing. */
  giveBack(): void {
    Effect.runFork(Scope.close(this.#scope, Exit.void))
  }

  /**
   * Closes the connection, which must be of a `PgPool`. The driver has no call for this, but it closes the socket of a
   * connection that is given back in the middle of a statement. So this starts a statement and gives the connection
   * back at once. Any statement that was waiting for an answer then fails.
   */
  destroy(): void {
    Effect.runFork(Effect.ignore(this.connection.executeValues("SELECT 1", [])))
    this.giveBack()
  }
}

/** Waits in the client's queue for a connection. The caller must be uninterruptible, or it could lose the result. */
export const reserve = (
  sql: SqlClient,
  restore: <A, E>(waiting: Effect.Effect<A, E>) => Effect.Effect<A, E>
): Effect.Effect<Reservation, SqlError> =>
  Effect.suspend(() => {
    const scope = Scope.makeUnsafe()
    return restore(Scope.provide(sql.reserve, scope)).pipe(
      Effect.map((connection) => new Reservation(connection, scope)),
      Effect.onError((cause) => Scope.close(scope, Exit.failCause(cause)))
    )
  })
