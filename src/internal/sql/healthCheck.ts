/**
 * Asks now and then whether the store's connection still reaches a primary. A write would find that out. But a
 * process that only consumes a topic just reads which batches are due, so after a failover it would keep reading from
 * the old server.
 */
import * as Effect from "effect/Effect"
import { type Database, useForItself } from "./database.ts"
import type { Query } from "./query.ts"

const intervalMillis = 3000

const readIsReadOnly: Query<{}, boolean> = {
  pg: () => "SELECT current_setting('transaction_read_only')",
  parse: ([setting]) => setting === "on"
}

/** The question also finds a connection that has gone silent or was closed, before a request needs it. */
export const checkHealthForever = Effect.fnUntraced(function* (database: Database): Effect.fn.Return<never> {
  while (true) {
    const asking = useForItself(database, (run) => run(readIsReadOnly, {}))
    const [isReadOnly] = yield* Effect.orElseSucceed(asking, () => [])
    // Destroying a lent connection would fail the request that is using it, so only the idle ones go.
    if (isReadOnly) database.connections.distrust(({ isLent }) => !isLent)
    yield* Effect.sleep(intervalMillis)
  }
})
