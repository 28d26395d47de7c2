/**
 * One task of a `TaskGroup`, as the group's checkpoint for it.
 *
 * The contexts of later tasks can point to a `Task`. So a `Task` keeps neither its work nor its context: through
 * those, the last task of a chain would hold every earlier one in memory.
 */
import type * as Cause from "effect/Cause"
import type * as Clock from "effect/Clock"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { stamp } from "../core/age.ts"
import { type AnyFiber, onFiber } from "../core/currentFiber.ts"
import type { Handle } from "../core/handle.ts"
import type { OpenCheckpoint } from "../core/openCheckpoints.ts"
import { markClosed, type Status } from "../core/status.ts"

export type AnyWork = Effect.Effect<unknown, unknown, unknown>
type AnyExit = Exit.Exit<unknown, unknown>

/** The group, as a task sees it. */
export interface TaskOwner {
  readonly handle: Handle<void, never>
  /** The task's fiber has ended, finalizers and children included. */
  ended(task: Task, exit: AnyExit): void
}

export class Task implements OpenCheckpoint {
  // The fields from `previous` to `since` are those of `OpenCheckpoint`.
  previous: OpenCheckpoint | undefined
  next: OpenCheckpoint | undefined
  readonly status: Status = "free"
  epoch = 0
  fiber: AnyFiber | undefined
  nesting: undefined
  readonly label: string | undefined
  readonly since: number
  /** How many tasks were added before this one. */
  readonly position: number
  readonly #owner: TaskOwner

  constructor(owner: TaskOwner, label: string | undefined, position: number, clock: Clock.Clock) {
    this.label = label
    this.since = stamp(clock)
    this.position = position
    this.#owner = owner
  }

  /**
   * Runs `Effect.scoped(work)` on a new fiber. By the types of `add` and `stream`, `context` has the work's services.
   */
  start(work: AnyWork, context: Context.Context<never>): void {
    const firstStep = onFiber((fiber) => {
      // The work can stop the group before `runForkWith` has returned, and the group must then find this fiber.
      this.fiber = fiber
      return Effect.scoped(work as Effect.Effect<unknown, unknown>)
    })
    this.#owner.handle.checkpoints.forks++
    const fiber = Effect.runForkWith(context)(firstStep)
    this.fiber = fiber
    // `bind` is used in place of an arrow function. An arrow function would share its captured variables with
    // `firstStep`, and so keep `work` in memory for as long as the fiber runs.
    fiber.addObserver(this.#end.bind(this))
  }

  #end(exit: AnyExit): void {
    this.#owner.ended(this, exit)
  }

  /** Frees the task's slot, and takes the task off the list of open checkpoints. */
  close(): void {
    const { checkpoints } = this.#owner.handle
    if (this.fiber !== undefined) checkpoints.forks--
    markClosed(this)
    this.fiber = undefined
    checkpoints.remove(this)
  }

  settle(cause: Cause.Cause<unknown> | undefined): void {
    this.#end(cause === undefined ? Exit.void : Exit.failCause(cause))
  }
}
