/** What a back end implements: it keeps one primitive's tally, applies the rules atomically, and wakes its waiters. */
import type * as Cause from "effect/Cause"
import type * as Effect from "effect/Effect"
import type { Pending } from "../../Checkpoint.ts"
import type { Cancelled, WaitError } from "../../Errors.ts"
import type { ChangeName, Config, Report, Verdict } from "../rules/rules.ts"
import type { Tally } from "../rules/tally.ts"
import type { AnyFiber } from "./currentFiber.ts"
import type { SyncOrEffect } from "./syncOrEffect.ts"
import type { Waiter } from "./gate.ts"

export type WaitFailure = WaitError | Cancelled

/** A wait that has begun: its outcome if that is known, or else its waiter. */
export type Waiting<A, E> = Effect.Effect<A, WaitFailure | E> | Waiter<A, WaitFailure | E>

/** What a back end needs of a checkpoint. `issue` sets its epoch. */
export interface Counted {
  readonly label: string | undefined
  epoch: number
  /** Forgets it here, because it was settled elsewhere. */
  close(): void
  settle(cause: Cause.Cause<unknown> | undefined): unknown
}

/** The handle, as its back end sees it. The numbers say who depends on other threads' and processes' changes. */
export interface Listener<E> {
  readonly forks: number
  /** Fibers that are suspended until a change that the rules announce. */
  readonly blocked: number
  /** Observers of every change. */
  readonly watchers: number
  /** The last part of every change. It can run finalizers, so the state must be final by then. */
  changed(): void
  /** The back end can no longer tell what the state is. */
  lost(error: E): void
}

/** A tally, and the checkpoints that were open at the same moment. */
export interface PendingWork {
  readonly tally: Tally
  readonly pending: ReadonlyArray<Pending>
}

/** What a store adds, since its checkpoints are in many processes and its answers can be late. */
export interface Remote<E> {
  readonly pending: Effect.Effect<PendingWork, E>
  readonly refuseUnsafe: () => never
  /** Stops the work if its checkpoint is taken away. */
  guard<A, E2, R>(checkpoint: Counted, work: Effect.Effect<A, E2, R>, isFork: boolean): Effect.Effect<A, E | E2, R>
  /** Limits the store's part in a timeout or an interruption, which must not last as long as an outage. */
  promptly<A, E2>(answer: Effect.Effect<A, E2>, otherwise: A): Effect.Effect<A, E2>
}

export interface Backend<A, E> {
  readonly config: Config
  /** The same for every handle on one primitive. */
  readonly identity: unknown
  /** The latest that this handle has seen. `read` brings it up to date. */
  readonly tally: Tally
  readonly waiters: number
  listener: Listener<E>
  /** The listener's numbers, or the waiters, have changed. */
  interestChanged(): void
  /** `reason` goes with `cancel`. `enclosing` is the checkpoint that the caller runs under, from `enclosingCheckpoint`. */
  apply(change: ChangeName, amount: number, reason?: string, enclosing?: Counted): SyncOrEffect<Verdict, E>
  issue(checkpoint: Counted, enclosing?: Counted): SyncOrEffect<Verdict, E>
  /** `false` if it was settled elsewhere first. `onLate` is for a failure that no wait will report. */
  settle(checkpoint: Counted, cause: Cause.Cause<unknown> | undefined, onLate?: () => void): SyncOrEffect<boolean, E>
  /** `member` is the checkpoint that the waiter runs under. */
  enter(fiber: AnyFiber, member?: Counted): Waiting<A, E>
  read(): Effect.Effect<Tally, E>
  /** With `since`, it also has the failures above that number that another handle has reported. */
  report(since?: number): Effect.Effect<Report, E>

  /** Absent in process, where every `SyncOrEffect` comes at once. */
  readonly remote?: Remote<E>
  /** A faster `apply("subtract", 1)`. */
  makeCountDown?(): () => void
  /** Whether another thread has settled it. */
  isSettled?(checkpoint: Counted): boolean
}

export type AnyBackend = Backend<unknown, unknown>
