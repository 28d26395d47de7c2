/** What a database's error says about a request or a transaction. */
import * as Cause from "effect/Cause"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import type { Undelivered } from "../store/protocol.ts"
import type { Dialect } from "./statements.ts"

/** The driver's own message, which says more than Effect's. */
export const detailed = (error: SqlError): Error => {
  const { cause } = error.reason
  return cause instanceof Error ? new Error(`${error.message}: ${cause.message}`, { cause: error }) : error
}

export const mayBeDisconnected = ({ reason }: SqlError): boolean =>
  reason._tag === "ConnectionError" || reason._tag === "UnknownError"

/** For a statement that cannot have committed anything. */
export const refusal = (dialect: Dialect, error: SqlError): Undelivered => {
  // PostgreSQL's driver has no name for a restart, a standby or a session that was ended.
  const passes = error.isRetryable || (dialect === "pg" && error.reason._tag === "UnknownError")
  return { diagnosis: passes ? "refused for now" : "refused", cause: detailed(error) }
}

/** PostgreSQL's answer to bad data or to a trigger's RAISE, for which its driver has no name. */
const isRaised = ({ reason }: SqlError): boolean =>
  /^(22|P0)...$/.test(String((reason.cause as { readonly code?: unknown } | undefined)?.code))

/** Whether a statement that commits may have done so in spite of the error, although Effect calls that retryable. */
export const mayHaveCommitted = (error: SqlError): boolean =>
  (mayBeDisconnected(error) && !isRaised(error)) || error.reason._tag === "StatementTimeoutError"

const sqlErrorIn = (error: unknown, depth: number = 0): SqlError | undefined => {
  if (isSqlError(error)) return error
  if (typeof error !== "object" || error === null || depth > 8) return undefined
  const { cause, reason } = error as { readonly cause?: unknown; readonly reason?: unknown }
  return sqlErrorIn(cause ?? reason, depth + 1)
}

/** Whether the database undid a transaction only because of another. The work may have wrapped the error. */
export const isConflict = (dialect: Dialect, cause: Cause.Cause<unknown>): boolean =>
  cause.reasons.some((reason) => {
    const error = Cause.isFailReason(reason) ? reason.error : Cause.isDieReason(reason) ? reason.defect : undefined
    const tag = sqlErrorIn(error)?.reason._tag
    return (
      tag === "DeadlockError" || tag === "SerializationError" || (dialect === "sqlite" && tag === "LockTimeoutError")
    )
  })
