/**
 * The store's way to the database. Its statements go straight to a connection, so they join no caller's transaction.
 *
 * Where the pool is large enough, the store keeps one connection to itself: the spare. Callers' transactions can then
 * fill the pool, and leases are still renewed and calls from inside those transactions still answered.
 */
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import type { SqlClient } from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import type { Undelivered } from "../store/protocol.ts"
import type { Tables } from "./migrate.ts"
import { pgFeaturesOf } from "./pgClient.ts"
import { type Dialect, makeRunner, type Run } from "./query.ts"
import { asRefusal, mayBeDisconnected } from "./sqlErrors.ts"

/** A wait for a connection ends before the client would send the request again. */
const connectionWaitMillis = 1500
const reconnectMillis = 100

export interface Database {
  readonly sql: SqlClient
  readonly dialect: Dialect
  readonly prefix: string
  /** Whether the store can be reached while a caller's transaction waits for it. */
  readonly hasSpare: boolean
  /** Whether the pool can also do without a connection that listens. */
  readonly canListen: boolean
  /** Runs queries on a caller's connection. */
  readonly runOn: (connection: Connection) => Run
  /** Runs `work` on the spare, or on a connection of the pool if that comes free first. */
  readonly use: <A>(work: (run: Run) => Effect.Effect<A, SqlError | Undelivered>) => Effect.Effect<A, Undelivered>
}

/** How many connections the stores of each client keep. The key is the client's `transactionService`. */
const keptCounts = new WeakMap<object, number>()

/** Yields whether the store may keep one more connection until the scope closes. Stores leave at least half a pool. */
const mayKeepOneMore = Effect.fnUntraced(function* (sql: SqlClient): Effect.fn.Return<boolean, never, Scope.Scope> {
  const { poolStats } = pgFeaturesOf(sql)
  const poolSize = poolStats === undefined ? 1 : (yield* poolStats).max
  const keptCount = (): number => keptCounts.get(sql.transactionService) ?? 0
  if (keptCount() + 1 > poolSize / 2) return false
  keptCounts.set(sql.transactionService, keptCount() + 1)
  yield* Effect.addFinalizer(() => Effect.sync(() => keptCounts.set(sql.transactionService, keptCount() - 1)))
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
}: Tables): Effect.fn.Return<Database, never, Scope.Scope> {
  // The schema is spelled out, since a caller's transaction can have another search path.
  const runOn = makeRunner(dialect, schema === undefined ? prefix : `${schema}.${prefix}`)
  const hasSpare = dialect === "pg" && (yield* mayKeepOneMore(sql))
  const canListen = hasSpare && (yield* mayKeepOneMore(sql))

  /** It has a permit while the spare is there and idle. Only the holder of that permit may call `runOnSpare`. */
  const spareIsIdle = Semaphore.makeUnsafe(0)
  let runOnSpare: Run = () => Effect.die(new Error("The store has no spare connection"))
  const hasHadSpare = Latch.makeUnsafe()

  const keepSpareUntilBroken = Effect.gen(function* () {
    const run = runOn(yield* sql.reserve)
    const isBroken = Latch.makeUnsafe()
    runOnSpare = (query, args) =>
      Effect.tapError(run(query, args), (error) => (mayBeDisconnected(error) ? isBroken.open : Effect.void))
    // Taking the permit back keeps the spare from going to the pool in the middle of a transaction.
    yield* Effect.acquireRelease(spareIsIdle.release(1), () => spareIsIdle.take(1))
    hasHadSpare.openUnsafe()
    yield* isBroken.await
  })
  if (hasSpare) {
    const keepAndPause = Effect.andThen(
      Effect.ignore(Effect.scoped(keepSpareUntilBroken)),
      Effect.sleep(reconnectMillis)
    )
    yield* Effect.forkScoped(Effect.forever(keepAndPause))
    yield* Effect.timeoutOption(hasHadSpare.await, connectionWaitMillis)
  }

  const fromPool = Effect.map(sql.reserve, runOn)
  const spareOnceIdle = Effect.map(spareIsIdle.takeScoped(1), () => runOnSpare)
  const firstToComeFree = Effect.timeoutOrElse(hasSpare ? Effect.raceFirst(fromPool, spareOnceIdle) : fromPool, {
    duration: connectionWaitMillis,
    orElse: () => Effect.fail(noConnection)
  })

  const use: Database["use"] = (work) =>
    Effect.suspend(() => work(runOnSpare)).pipe(
      spareIsIdle.withPermitsIfAvailable(1),
      Effect.flatMap((onSpare) =>
        Option.isSome(onSpare) ? Effect.succeed(onSpare.value) : Effect.scoped(Effect.flatMap(firstToComeFree, work))
      ),
      Effect.mapError((error) => (isSqlError(error) ? asRefusal(dialect, error) : error))
    )
  return { sql, dialect, prefix, hasSpare, canListen, runOn, use }
})
