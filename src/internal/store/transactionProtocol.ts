/** What a store adds to the protocol if it can commit together with the user's own data. */
import type * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"

/** What must commit once: an attempt at a job, or else the batch's finishing step. */
export interface Once {
  readonly title: string
  readonly instance: string
  readonly job?: { readonly key: string; readonly attempt: string }
}

/** What becomes of an operation that is submitted inside a caller's transaction. */
export interface Diversion {
  /** The caller gets this in place of the session's answer. */
  readonly answer: Effect.Effect<unknown, StoreError>
  /** The session sends the operation all the same, and nobody awaits it. */
  readonly isSentToo?: boolean
}

export interface Transactions {
  /**
   * Why a fiber with this context cannot run attempts or finishing steps, or `undefined` if it can. `commits` says
   * whether the fiber is going to use `commitOnce`.
   */
  readonly objection: (context: Context.Context<never>, commits: boolean) => string | undefined
  /** Whether the job is surely open, by one cheap read. After `false` it may be open too, and the session must ask. */
  readonly isOpen: (instance: string, key: string) => Effect.Effect<boolean>
  /**
   * Runs the work in a transaction that also records `once`. If the effect succeeds without calling `onCommit`, the
   * transaction was rolled back, because somebody else had made that record or the batch had stopped. `textOf` picks
   * the job's encoded value out of the work's result, and that value commits with the record.
   */
  readonly commitOnce: <A, E, R>(
    once: Once,
    work: Effect.Effect<A, E, R>,
    onCommit: (value: A) => void,
    textOf?: (value: A) => string | undefined
  ) => Effect.Effect<void, E | StoreError, R>
}
