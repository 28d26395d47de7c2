/** The stores on one client share their `Connections`, so that together they keep to half of its pool. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { SqlClient } from "effect/sql/SqlClient"
import { Connections } from "./connections.ts"

/** How often `Connections.tick` runs. */
const tickMillis = 500
/** How long the last store to close waits for statements that are under way, before it destroys their connections. */
const closingMillis = 1000

interface Shared {
  readonly connections: Connections
  readonly ticker: ReturnType<typeof setInterval> | undefined
  stores: number
}

/** The key is the client's `transactionService`, which copies of a client have in common. */
const byClient = new WeakMap<object, Shared>()

const join = Effect.fnUntraced(function* (sql: SqlClient): Effect.fn.Return<Shared> {
  const context = yield* Effect.context<never>()
  let shared = byClient.get(sql.transactionService)
  if (shared === undefined) {
    const connections = new Connections(sql, context)
    const ticker = connections.hasSpare ? setInterval(() => connections.tick(), tickMillis) : undefined
    shared = { connections, ticker, stores: 0 }
    byClient.set(sql.transactionService, shared)
  }
  shared.stores++
  return shared
})

const leave = Effect.fnUntraced(function* (sql: SqlClient, shared: Shared): Effect.fn.Return<void> {
  const { connections, ticker } = shared
  shared.stores--
  if (shared.stores > 0) return
  byClient.delete(sql.transactionService)
  clearInterval(ticker)
  connections.close()
  // A pool does not close before it has every connection back.
  const deadline = performance.now() + closingMillis
  while (connections.isBusy && performance.now() < deadline) yield* Effect.sleep(2)
  connections.distrust(() => true)
})

export const connectionsOf = (sql: SqlClient): Effect.Effect<Connections, never, Scope.Scope> =>
  Effect.map(
    Effect.acquireRelease(join(sql), (shared) => leave(sql, shared)),
    ({ connections }) => connections
  )
