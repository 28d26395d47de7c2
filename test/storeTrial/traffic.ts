/** Tells the store's statements and connections from the application's, and counts the store's. */
import { Effect } from "effect"
import { BeginTransaction } from "effect/sql/SqlClient"
import type { ProxyConnection } from "../support/proxy.ts"
import type { TrialRecord } from "./record.ts"

/** A `"job"` transaction is one that `transact` or a finishing step begins. The store has all that is in neither. */
export type User = "application" | "job" | "store"

/** On PostgreSQL, marks the transactions that an effect begins. */
export const markedAs = (user: User) => Effect.provideService(BeginTransaction, `BEGIN /* ${user} */`)

/** Watches the connections of one process. */
export const watchTraffic = (record: TrialRecord) => {
  const latest = new Map<ProxyConnection, { user: User; endsTransaction: boolean }>()

  const userOf = (statement: string, connection: ProxyConnection): User => {
    if (statement === "BEGIN /* application */") return "application"
    if (statement === "BEGIN /* job */") return "job"
    const before = latest.get(connection)
    if (before === undefined) return "store"
    // The driver follows a COMMIT that has failed with a ROLLBACK.
    return before.endsTransaction && statement !== "ROLLBACK" ? "store" : before.user
  }

  const heldBy = (user: User) =>
    Array.from(latest)
      .filter(([connection, use]) => use.user === user && !connection.isClosedByClient)
      .map(([connection]) => connection)
      .filter(({ isAwaitingReply, isSubscriber }) => isAwaitingReply || isSubscriber)

  const countStoreConnections = () => {
    // A silent connection has to be replaced, so it is not held against the store.
    const working = heldBy("store").filter(({ isSilent }) => !isSilent)
    if (working.length <= record.mostStoreConnections) return
    // The client may have closed some of these already. The proxy reads that in the next turn of the event loop.
    setImmediate(() =>
      setImmediate(() => {
        const open = working.filter(({ isClosedByClient }) => !isClosedByClient)
        record.mostStoreConnections = Math.max(record.mostStoreConnections, open.length)
      })
    )
  }

  return {
    /** The connections on which this user listens or awaits a reply. One that it has reserved and is idle does not show. */
    heldBy,
    onStatement: (statement: string, connection: ProxyConnection) => {
      if (!latest.has(connection)) record.connectionsUsed++
      const user = userOf(statement, connection)
      latest.set(connection, { user, endsTransaction: /^(COMMIT|ROLLBACK)$/.test(statement) })
      if (user === "store") record.storeStatements++
      countStoreConnections()
      return user
    }
  }
}
