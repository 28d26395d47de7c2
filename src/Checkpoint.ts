/**
 * A checkpoint stands for one piece of work that a primitive waits for.
 *
 * @module
 */
import type * as Cause from "effect/Cause"
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"

/**
 * One piece of work. It settles once: the first of `checkIn`, `fail`, the end of `use` and the end of its scope wins,
 * and the rest do nothing. Settling never suspends on fibers or threads.
 *
 * `E` is the back end's error.
 */
export interface Checkpoint<out E = never> {
  /** The label it was taken with. */
  readonly label: string | undefined
  /** Settles it as done. `true` if this call settled it. */
  readonly checkIn: Effect.Effect<boolean, E>
  /** `checkIn` for callbacks. */
  readonly checkInUnsafe: InProcess<E, () => boolean>
  /** Settles it as failed. `true` if this call settled it. */
  readonly fail: (cause: Cause.Cause<unknown>) => Effect.Effect<boolean, E>
  /**
   * Runs the effect and settles from its exit, so an interruption is a failure.
   *
   * It takes a scoped checkpoint over from its scope and from the fiber that took it. If the scope closes after `use`
   * was called and the effect still has not started, the checkpoint fails. If `use` is called only after the scope has
   * closed, no wait covers the effect, and a warning says so. Work that may start that late needs `reserve`.
   */
  readonly use: <A, E2, R>(effect: Effect.Effect<A, E2, R>) => Effect.Effect<A, E | E2, R>
}

/** A synchronous member. It can be called only where the back end cannot fail: on fibers and threads. */
export type InProcess<E, Member> = [E] extends [never] ? Member : unknown

/** Options for taking a checkpoint. */
export interface Options {
  /** Names the work in errors, snapshots and logs. */
  readonly label?: string | undefined
}

/** A checkpoint that is still open. */
export interface Pending {
  readonly label: string | undefined
  /** The time since it was taken. */
  readonly age: Duration.Duration
}

/** A checkpoint that failed. `E` is its work's error, which a `TaskGroup` and a defined batch know. */
export interface Failure<out E = unknown> {
  readonly label: string | undefined
  readonly cause: Cause.Cause<E>
}
