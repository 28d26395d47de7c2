/**
 * The store's way to the database. Its statements go straight to a connection, so they join no caller's transaction.
 *
 * Where the pool is large enough, the store keeps one connection to itself. Callers' transactions can then fill the
 * pool, and leases are still renewed and calls from inside those transactions still answered.
 */
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import type { SqlClient } from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import type { Undelivered } from "../store/protocol.ts"
import type { Schema } from "./migrations.ts"
import { mayBeDisconnected, refusal } from "./sqlErrors.ts"
import { type Dialect, type StatementName, statementsFor } from "./statements.ts"

/** It ends before the client sends a request again. */
const acquireMillis = 1500
const reconnectMillis = 100

export type Rows = ReadonlyArray<ReadonlyArray<unknown>>
export type Run = (name: StatementName, ...args: Array<string | number | null>) => Effect.Effect<Rows, SqlError>

export interface Database {
  readonly sql: SqlClient
  readonly dialect: Dialect
  readonly prefix: string
  /** Whether the store can be reached while a caller's transaction waits for it. */
  readonly hasSpare: boolean
  /** Whether the pool can also do without a connection that listens. */
  readonly canListen: boolean
  readonly on: (connection: Connection) => Run
  readonly use: <A>(work: (run: Run) => Effect.Effect<A, SqlError | Undelivered>) => Effect.Effect<A, Undelivered>
}

/** How many of a client's connections its stores keep. They leave at least half. */
const kept = new WeakMap<object, number>()

const keepOne = Effect.fnUntraced(function* (sql: SqlClient): Effect.fn.Return<boolean, never, Scope.Scope> {
  const { poolStats } = sql as { readonly poolStats?: Effect.Effect<{ readonly max: number }> }
  const size = poolStats === undefined ? 1 : (yield* poolStats).max
  const count = (change: number): unknown =>
    kept.set(sql.transactionService, (kept.get(sql.transactionService) ?? 0) + change)
  if (2 * ((kept.get(sql.transactionService) ?? 0) + 1) > size) return false
  count(1)
  yield* Effect.addFinalizer(() => Effect.sync(() => count(-1)))
  return true
})

const noConnection: Undelivered = {
  diagnosis: "refused for now",
  cause: new Error("No connection came free. Is a long transaction holding it?")
}

export const openDatabase = Effect.fnUntraced(function* ({
  dialect,
  prefix,
  schema,
  sql
}: Schema): Effect.fn.Return<Database, never, Scope.Scope> {
  const statements = statementsFor(dialect, prefix, schema)
  const hasSpare = dialect === "pg" && (yield* keepOne(sql))
  const canListen = hasSpare && (yield* keepOne(sql))
  /** It has a permit while the spare connection is there and idle. */
  const idle = Semaphore.makeUnsafe(1)
  const [ready, broken] = [Latch.makeUnsafe(), Latch.makeUnsafe()]
  let spare: Connection | undefined

  const keepSpare = Effect.gen(function* () {
    spare = yield* sql.reserve
    broken.closeUnsafe()
    // It must not go back to the pool in the middle of a transaction.
    yield* Effect.acquireRelease(idle.release(1), () => idle.take(1))
    ready.openUnsafe()
    yield* broken.await
  })
  yield* idle.take(1)
  if (hasSpare) {
    yield* Effect.forkScoped(
      Effect.forever(Effect.andThen(Effect.ignore(Effect.scoped(keepSpare)), Effect.sleep(reconnectMillis)))
    )
    yield* Effect.timeoutOption(ready.await, acquireMillis)
  }

  const on: Database["on"] =
    (connection) =>
    (name, ...args) => {
      const { order, text } = statements[name]
      // As text, a number has the type that the statement gives it, whatever its size.
      const values = args.map((value) => (typeof value === "number" ? String(value) : value))
      const running = connection.executeValues(text, order?.map((at) => values[at]) ?? values)
      if (connection !== spare) return running
      return Effect.tapError(running, (error) => (mayBeDisconnected(error) ? broken.open : Effect.void))
    }

  const spareOnceIdle = Effect.map(idle.takeScoped(1), () => spare!)
  const acquire = Effect.timeoutOrElse(hasSpare ? Effect.raceFirst(sql.reserve, spareOnceIdle) : sql.reserve, {
    duration: acquireMillis,
    orElse: () => Effect.fail(noConnection)
  })
  const use: Database["use"] = (work) =>
    Effect.suspend(() => work(on(spare!))).pipe(
      idle.withPermitsIfAvailable(1),
      Effect.flatMap((done) =>
        done._tag === "Some"
          ? Effect.succeed(done.value)
          : Effect.scoped(Effect.flatMap(acquire, (connection) => work(on(connection))))
      ),
      Effect.mapError((error) => (isSqlError(error) ? refusal(dialect, error) : error))
    )
  return { sql, dialect, prefix, hasSpare, canListen, on, use }
})
