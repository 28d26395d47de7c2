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

/** Only a `Waiter` has `leave`. Reading that property is faster than testing for it with the `in` operator. */
export const isWaiter = <A, E>(waiting: Waiting<A, E>): waiting is Waiter<A, WaitFailure | E> =>
  (waiting as Partial<Waiter<A, E>>).leave !== undefined

/** What a back end needs of a checkpoint. */
export interface Counted {
  readonly label: string | undefined
  /** The tally's `epoch` when the checkpoint was issued. `Backend.issue` sets it. */
  epoch: number
  /** Forgets the checkpoint without counting it, because another thread or process has settled it. */
  close(): void
  /** Settles the checkpoint: as failed with a `cause`, and as done without one. */
  settle(cause: Cause.Cause<unknown> | undefined): unknown
}

/**
 * The handle, as its back end sees it. While `forks`, `blocked` and `watchers` are all 0, the handle has no need of its
 * own to hear of other threads' or processes' changes.
 */
export interface Listener<E> {
  /** How many forks are running. A change may have to stop them. */
  readonly forks: number
  /** How many observers have fibers suspended until a change wakes them, as a drain's observer does. */
  readonly blocked: number
  /** How many observers must hear of every change, and not only of those that the rules announce. */
  readonly watchers: number
  /** Called last in every change. It can interrupt forks and so run finalizers, so the state must be final by then. */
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
  /** Asks the store for the open checkpoints of every process. */
  readonly pending: Effect.Effect<PendingWork, E>
  /** Takes the place of each synchronous member, such as `checkInUnsafe`, and throws. */
  readonly refuseUnsafe: () => never
  /** Stops the work if its checkpoint is taken away. `isFork`: the fiber ends when the work does. */
  guard<A, E2, R>(checkpoint: Counted, work: Effect.Effect<A, E2, R>, isFork: boolean): Effect.Effect<A, E | E2, R>
  /**
   * Yields `otherwise` if the store is slow, so that a timeout or an interruption does not last as long as an outage.
   */
  promptly<A, E2>(answer: Effect.Effect<A, E2>, otherwise: A): Effect.Effect<A, E2>
}

export interface Backend<A, E> {
  readonly config: Config
  /** The same for every handle on one primitive. */
  readonly identity: unknown
  /** The latest tally that this handle has seen. `read` brings it up to date. */
  readonly tally: Tally
  /** How many fibers are suspended in a wait on this handle. */
  readonly waiters: number
  listener: Listener<E>
  /** Called when `waiters` or one of the listener's numbers has changed. */
  interestChanged(): void
  /**
   * Applies one of the rules' `changes`. `reason` is the text that the user gave to `cancel`. `enclosing` is the
   * checkpoint that the caller runs under, from `enclosingCheckpoint`.
   */
  apply(change: ChangeName, amount: number, reason?: string, enclosing?: Counted): SyncOrEffect<Verdict, E>
  issue(checkpoint: Counted, enclosing?: Counted): SyncOrEffect<Verdict, E>
  /**
   * Counts the checkpoint as failed with `cause`, or as done without one. Yields `false` if the checkpoint was settled
   * elsewhere first. Calls `onLate` if no wait will report the failure.
   */
  settle(checkpoint: Counted, cause: Cause.Cause<unknown> | undefined, onLate?: () => void): SyncOrEffect<boolean, E>
  /** Begins a wait. At a barrier, `member` is the checkpoint that the waiter runs under. */
  enter(fiber: AnyFiber, member?: Counted): Waiting<A, E>
  read(): Effect.Effect<Tally, E>
  /**
   * The tally, with its failures and other text. `since` is the number of the latest failure that the caller has been
   * given. With `since`, the report also has the later failures that another handle has cleared.
   */
  report(since?: number): Effect.Effect<Report, E>

  /** Absent in process, where every `SyncOrEffect` is a plain value. */
  readonly remote?: Remote<E>
  /** Makes a function that does what `apply("subtract", 1)` does, but faster. */
  makeCountDown?(): () => void
  /** Whether another thread has settled the checkpoint. */
  isSettled?(checkpoint: Counted): boolean
}

export type AnyBackend = Backend<unknown, unknown>
