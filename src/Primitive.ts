/**
 * The members that the primitives share. This module has types only.
 *
 * @module
 */
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type * as Result from "effect/Result"
import type * as Scope from "effect/Scope"
import type * as Checkpoint from "./Checkpoint.ts"
import type { Cancelled, WaitError, WaitTimeout } from "./Errors.ts"

/** What a `wait` would do now: suspend, succeed, fail with `WaitError`, or fail with `Cancelled`. */
export type State = "waiting" | "released" | "failed" | "cancelled"

/** A primitive at one moment. */
export interface Snapshot {
  readonly name: string | undefined
  readonly state: State
  /** The count, or for a barrier the parties that have not arrived. */
  readonly remaining: number
  /** The fibers suspended in a wait on this value. Other threads and processes are not counted. */
  readonly waiters: number
  /** The open checkpoints, oldest first, at most 100. */
  readonly pending: ReadonlyArray<Checkpoint.Pending>
}

/**
 * What a failed checkpoint does to a counting primitive.
 *
 * - `"collect"`: it still counts. At zero, `wait` fails with all the failures.
 * - `"failFast"`: `wait` fails at once and the other forks are interrupted. Those are not listed as failures.
 * - `"ignore"`: it counts, and nothing is kept.
 */
export type OnFailure = "collect" | "failFast" | "ignore"

/** Options of every constructor. */
export interface Options {
  /** Shown in errors, spans and metrics. */
  readonly name?: string | undefined
}

/** Options of the counting primitives. */
export interface CountingOptions extends Options {
  /** `"collect"` by default. */
  readonly onFailure?: OnFailure | undefined
}

/** Options of `fork`. */
export interface ForkOptions extends Checkpoint.Options {
  /** Ties the fiber to this scope instead of to the caller. */
  readonly scope?: Scope.Scope | undefined
  /**
   * Runs the work until it first suspends, before `fork` returns. `false` by default. When such forks are nested, they
   * share one call stack. So a fork that is inside 64 others starts later, as a plain `fork` does.
   */
  readonly startImmediately?: boolean | undefined
}

/** What a party learns when a barrier lets it through. */
export interface Passage {
  /** `true` for exactly one party of the generation. */
  readonly isLeader: boolean
  /** Counts from 0. */
  readonly generation: number
}

/** What every primitive has, and all that `Monitor` needs. */
export interface Observable<out E = never> {
  /** The state now, and who is missing. */
  readonly snapshot: Effect.Effect<Snapshot, E>
  /**
   * Fails present and future waits with `Cancelled`, until a `reset`, and interrupts the fibers that this primitive
   * forked. Yields `true` if this call ended the primitive. If the state was not `"waiting"`, it changes nothing and
   * yields `false`.
   */
  readonly cancel: (reason?: string) => Effect.Effect<boolean, E>
}

/** Waits for an `A`. */
export interface Waitable<out A, out E = never> {
  /**
   * Suspends until the outcome is known. Interrupting it removes this waiter and leaves the work running. On a
   * barrier it also withdraws the arrival.
   */
  readonly wait: Effect.Effect<A, WaitError | Cancelled | E>
  /**
   * `wait` with a time limit on Effect's `Clock`. A timeout, like an interruption, removes this waiter and leaves the
   * work running. An outcome that is already known wins over a zero duration. A party whose generation has tripped
   * stays until its `action` has ended, so give an action that can get stuck a limit of its own.
   */
  readonly waitFor: (duration: Duration.Input) => Effect.Effect<A, WaitError | Cancelled | WaitTimeout | E>
}

/**
 * A primitive whose wait yields `A`, which can refuse a checkpoint with `Refusal`, on a back end that fails with `E`.
 */
export interface Primitive<out A, out Refusal = never, out E = never> extends Observable<E>, Waitable<A, E> {
  /**
   * Takes a checkpoint, then forks the effect and settles the checkpoint from the fiber's exit. If the checkpoint is
   * refused, nothing runs. After `cancel` or a `"failFast"` failure, the fiber is interrupted at once.
   */
  readonly fork: <A2, E2, R>(
    effect: Effect.Effect<A2, E2, R>,
    options?: ForkOptions
  ) => Effect.Effect<Fiber.Fiber<A2, E2 | E>, Refusal | E, R>
  /** Runs the effect under a checkpoint and passes its result through. */
  readonly track: <A2, E2, R>(
    effect: Effect.Effect<A2, E2, R>,
    options?: Checkpoint.Options
  ) => Effect.Effect<A2, E2 | Refusal | E, R>
  /**
   * Takes a checkpoint that checks in when the scope closes. It fails if the scope closes with a failure, a defect or
   * an interruption, or if the fiber that took it does. A worker that calls it needs an `Effect.scoped` of its own.
   */
  readonly checkpoint: (
    options?: Checkpoint.Options
  ) => Effect.Effect<Checkpoint.Checkpoint<E>, Refusal | E, Scope.Scope>
  /** Takes a checkpoint that is bound to nothing, for a queue, a pool or a callback. Whoever gets it must settle it. */
  readonly reserve: (options?: Checkpoint.Options) => Effect.Effect<Checkpoint.Checkpoint<E>, Refusal | E>
}

/** A primitive that releases its waiters when a count reaches zero. */
export interface Counting<out Refusal = never, out E = never> extends Primitive<void, Refusal, E> {
  /** The count now. */
  readonly count: Effect.Effect<number, E>
  /**
   * Looks without waiting: `Result.succeed(void)` when released, else `Result.fail(count)`. It fails as `wait` would
   * if that is the outcome.
   */
  readonly tryWait: Effect.Effect<Result.Result<void, number>, WaitError | Cancelled | E>
}
