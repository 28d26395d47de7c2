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

export interface Diversion {
  readonly answer: Effect.Effect<unknown, StoreError>
  /** The session sends the operation all the same, and nobody awaits it. */
  readonly isSentToo?: boolean
}

export interface Transactions {
  /** Why this caller cannot run attempts or finishing steps, if it cannot. */
  readonly objection: (context: Context.Context<never>, commits: boolean) => string | undefined
  /** A quick look. `false` says nothing, and the session must ask. */
  readonly isOpen: (instance: string, key: string) => Effect.Effect<boolean>
  /** If it succeeds without calling `onCommit`, another has committed or the batch has stopped, and it rolled back. */
  readonly commitOnce: <A, E, R>(
    once: Once,
    work: Effect.Effect<A, E, R>,
    onCommit: (value: A) => void
  ) => Effect.Effect<void, E | StoreError, R>
}
