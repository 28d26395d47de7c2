/** One task of a `TaskGroup`: a small record while it waits for a slot, and then a fiber with a scope of its own. */
import type * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { stamp } from "../core/age.ts"
import { type AnyFiber, onFiber } from "../core/currentFiber.ts"
import type { Handle } from "../core/handle.ts"
import type { OpenCheckpoint } from "../core/openCheckpoints.ts"
import { markClosed, type Status } from "../core/status.ts"
import type { Inheritance } from "./lineage.ts"

export type AnyWork = Effect.Effect<unknown, unknown, unknown>
type AnyExit = Exit.Exit<unknown, unknown>

/** The group, as a task sees it. */
export interface TaskOwner {
  readonly handle: Handle<void, never>
  /** The task's fiber has ended, finalizers and children included. */
  ended(task: Task, exit: AnyExit): void
}

/** A task's scope points back to the task. A context entry for that would add a third to the cost of a task. */
const ownTask = Symbol()
type TaskScope = Scope.Scope & { [ownTask]?: Task }

export class Task implements OpenCheckpoint {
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
  /** The task behind this one in the line for a slot. */
  nextWaiting: Task | undefined
  readonly #owner: TaskOwner
  readonly #work: AnyWork
  readonly #context: Context.Context<never>

  constructor(owner: TaskOwner, work: AnyWork, label: string | undefined, position: number, from: Inheritance) {
    this.label = label
    this.since = stamp(from.clock)
    this.position = position
    this.#owner = owner
    this.#work = work
    this.#context = from.context
  }

  /** The owner's task whose scope is the fiber's current scope, if there is one. */
  static ofScope(fiber: AnyFiber, owner: TaskOwner): Task | undefined {
    const scope: TaskScope | undefined = Context.getOrUndefined(fiber.context, Scope.Scope)
    const task = scope?.[ownTask]
    return task !== undefined && task.#owner === owner ? task : undefined
  }

  start(): void {
    // `scope` and `context` are not fields. A task that has waited is in V8's old generation, where whatever it points
    // to survives minor collections.
    const scope: TaskScope & Scope.Closeable = Scope.makeUnsafe()
    scope[ownTask] = this
    const context = Context.addUnsafe<never, unknown, Scope.Scope>(this.#context, Scope.Scope.key, scope)
    this.#owner.handle.checkpoints.forks++
    const fiber = Effect.runForkWith(context)(onFiber(this.#firstStep.bind(this)))
    this.fiber = fiber
    const exit = fiber.pollUnsafe()
    if (exit === undefined) fiber.addObserver(this.#closeScope.bind(this, scope, context))
    else this.#closeScope(scope, context, exit)
  }

  #firstStep(fiber: AnyFiber): AnyWork {
    // The work can stop the group before `runForkWith` has returned, and the group must then find this fiber.
    this.fiber = fiber
    return this.#work
  }

  /** Most scopes stay empty, so only one with finalizers pays for a fiber to run them. */
  #closeScope(scope: Scope.Closeable, context: Context.Context<never>, exit: AnyExit): void {
    if (scope.state._tag === "Open") {
      const closing = Effect.onExit(exit, () => Scope.close(scope, exit))
      const fiber = Effect.runForkWith(context)(closing, { uninterruptible: true })
      this.fiber = fiber
      fiber.addObserver((final) => this.#owner.ended(this, final))
    } else {
      void Scope.closeUnsafe(scope, exit)
      this.#owner.ended(this, exit)
    }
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
    this.#owner.ended(this, cause === undefined ? Exit.void : Exit.failCause(cause))
  }
}
