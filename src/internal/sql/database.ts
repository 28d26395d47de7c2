/**
 * The store's way to the database. Its statements go straight to a connection, so they join no caller's transaction.
 */
import * as Effect from "effect/Effect"
import { PreventSchedulerYield } from "effect/Scheduler"
import type { SqlClient } from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import type { Undelivered } from "../store/protocol.ts"
import type { Connections } from "./connections.ts"
import { overdueMillis, type Watcher, withLoan } from "./loan.ts"
import { type Dialect, makeRunner, type Run } from "./query.ts"
import { asRefusal } from "./sqlErrors.ts"

type Work<A> = (run: Run) => Effect.Effect<A, SqlError | Undelivered>

export interface Database {
  readonly sql: SqlClient
  readonly dialect: Dialect
  readonly prefix: string
  readonly connections: Connections
  /**
   * Whether a connection that is read-only should be replaced, even for a read. It is `true` if the client has a pool,
   * and the store was not started read-only on purpose.
   */
  readonly needsPrimary: boolean
  /** Runs queries on a caller's connection. */
  readonly runOn: (connection: Connection) => Run
  /** Runs `work` on one of the store's connections. It waits for one until it is interrupted. */
  readonly use: <A>(watcher: Watcher, work: Work<A>) => Effect.Effect<A, Undelivered>
}

/** What a store has found out about the database as it started. */
export interface Findings {
  /**
   * PostgreSQL's schema that has the tables. Every query names it, since a caller's transaction can have another search
   * path.
   */
  readonly schema: string | undefined
  readonly needsPrimary: boolean
}

export const makeDatabase = (
  { connections, dialect, prefix, sql }: Pick<Database, "connections" | "dialect" | "prefix" | "sql">,
  { needsPrimary, schema }: Findings
): Database => {
  const runOn = makeRunner(dialect, schema === undefined ? prefix : `${schema}.${prefix}`)

  /**
   * SQLite answers without suspending the fiber. So the work first yields, to let timers and other fibers run, and then
   * runs to its end with no other fiber in between.
   */
  const inOneTick =
    <A>(work: Work<A>): Work<A> =>
    (run) =>
      Effect.andThen(Effect.yieldNow, Effect.provideService(work(run), PreventSchedulerYield, true))

  const use: Database["use"] = (watcher, work) =>
    Effect.mapError(withLoan(connections, runOn, watcher, dialect === "sqlite" ? inOneTick(work) : work), (error) =>
      isSqlError(error) ? asRefusal(dialect, error) : error
    )
  return { sql, dialect, prefix, connections, needsPrimary, runOn, use }
}

/**
 * The store's client times the requests that it sends, but nobody times the work that the store does of its own accord.
 * `selfWatched` fails such work as `"unanswered"` when one of its statements has had no answer for `patienceMillis`.
 */
export const selfWatched = <A>(
  work: (watcher: Watcher) => Effect.Effect<A, Undelivered>,
  patienceMillis: number = overdueMillis
): Effect.Effect<A, Undelivered> =>
  Effect.flatMap(Effect.context<never>(), (context) =>
    Effect.callback<A, Undelivered>((resume) => {
      let timer: ReturnType<typeof setTimeout> | undefined
      const watcher = {
        isSilent: false,
        followsUnconfirmed: false,
        onQueued: (): void => clearTimeout(timer),
        onSent: (): void => {
          clearTimeout(timer)
          timer = setTimeout(giveUp, patienceMillis)
        }
      }
      const giveUp = (): void => {
        watcher.isSilent = true
        fiber.interruptUnsafe()
      }
      const fiber = Effect.runForkWith(context)(work(watcher))
      fiber.addObserver((exit) => {
        clearTimeout(timer)
        if (!watcher.isSilent) return resume(exit)
        resume(Effect.fail({ diagnosis: "unanswered", cause: new Error("The database did not answer") }))
      })
      return Effect.sync(() => fiber.interruptUnsafe())
    })
  )

/** `Database.use`, for work that the store does of its own accord. */
export const useForItself = <A>(
  { use }: Database,
  work: Work<A>,
  patienceMillis?: number
): Effect.Effect<A, Undelivered> => selfWatched((watcher) => use(watcher, work), patienceMillis)
