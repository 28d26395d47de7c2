import type { StoreError } from "../../Errors.ts"
import type { Call } from "./calls.ts"

/** Whom a session serves: a handle's back end, or the attempts on a batch. */
export interface SessionUser {
  /** Whether a waiter, a watcher or running work must learn of other processes' changes. */
  readonly isInterested: boolean
  /** The calls that the session adds at the end of every request. */
  polls(): Array<Call>
  /** Runs when a request's results have been taken in, before the callers resume. */
  onResults(): void
  /** Runs after the callers have resumed, with the error if the request failed. */
  onRequestEnded(error?: StoreError): void
}
