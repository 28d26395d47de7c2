/** The tasks that wait for a slot, in the order added. This file enforces a group's `concurrency`. */
import type { OpenCheckpoints } from "../core/openCheckpoints.ts"
import { type AsyncContext, discardAsyncContext, runInAsyncContext } from "../core/asyncContext.ts"
import type { Inheritance, Lineage } from "./lineage.ts"
import type { Line } from "./slots.ts"
import type { AnyWork, Task } from "./task.ts"

/** A task, with all that is needed only to start it. */
export interface WaitingTask {
  readonly task: Task
  readonly work: AnyWork
  readonly inheritance: Inheritance
  /** The async context of the caller of `add`. It is left out if the task starts on that caller's stack. */
  asyncContext: AsyncContext
  next: WaitingTask | undefined
}

export class TaskLine implements Line {
  /** Every task that has not ended. Its `forks` counts those that run. */
  readonly #openTasks: OpenCheckpoints
  readonly #lineage: Lineage
  readonly #concurrency: number
  #first: WaitingTask | undefined
  #last: WaitingTask | undefined

  constructor(openTasks: OpenCheckpoints, lineage: Lineage, concurrency: number) {
    this.#openTasks = openTasks
    this.#lineage = lineage
    this.#concurrency = concurrency
  }

  get canStart(): boolean {
    return this.#first !== undefined && this.#openTasks.forks < this.#concurrency
  }

  append(task: Task, work: AnyWork, inheritance: Inheritance): WaitingTask {
    const waiting: WaitingTask = { task, work, inheritance, asyncContext: undefined, next: undefined }
    if (this.#last === undefined) this.#first = waiting
    else this.#last.next = waiting
    this.#last = waiting
    return waiting
  }

  startNext(): void {
    const waiting = this.#takeFirst()
    if (waiting === undefined) return
    const { asyncContext, inheritance, task, work } = waiting
    runInAsyncContext(asyncContext, () => task.start(work, this.#lineage.contextFor(task, inheritance)))
  }

  /** Removes and returns the tasks that have not started. */
  takeAll(): Array<Task> {
    const tasks: Array<Task> = []
    for (let waiting = this.#takeFirst(); waiting !== undefined; waiting = this.#takeFirst()) {
      discardAsyncContext(waiting.asyncContext)
      tasks.push(waiting.task)
    }
    return tasks
  }

  #takeFirst(): WaitingTask | undefined {
    const first = this.#first
    if (first === undefined) return undefined
    this.#first = first.next
    if (this.#first === undefined) this.#last = undefined
    // A `WaitingTask` that has waited long is in V8's old generation, which is seldom collected. Until then it would
    // keep every later `WaitingTask` alive through `next`, even though it is garbage itself.
    first.next = undefined
    return first
  }
}
