/**
 * Starts a group's tasks in order, as slots come free.
 *
 * The open checkpoints are the queue: running tasks come first, and waiting ones after. One loop starts them all, so a
 * task that adds a task, or ends at once, never deepens the stack.
 */
import type { AnyFiber } from "../core/currentFiber.ts"
import type { OpenCheckpoints } from "../core/openCheckpoints.ts"
import { shallowly } from "../core/scheduling.ts"
import type { Task } from "./task.ts"

/** After this many starts, timers and I/O get a turn. */
const turnBudget = 1024

export class Slots {
  readonly #tasks: OpenCheckpoints
  readonly #concurrency: number
  #firstWaiting: Task | undefined
  /** The latest fiber to add from outside the loop. It lends its dispatcher. */
  #adder: AnyFiber | undefined
  #budget = turnBudget
  #isStarting = false
  #isPaused = false

  constructor(tasks: OpenCheckpoints, concurrency: number) {
    this.#tasks = tasks
    this.#concurrency = concurrency
  }

  enqueue(task: Task, adder: AnyFiber, isOutsider: boolean): void {
    this.#tasks.append(task)
    this.#firstWaiting ??= task
    if (this.#isStarting) return
    this.#adder = adder
    // A producer has Effect's own budget, and would outrun this one. A chain of tasks has none.
    if (isOutsider) this.#budget ||= 1
  }

  /** Starts what can start. Groups inside groups share a limit on the stack. */
  fill(): void {
    if (!this.#isStarting && this.#canStart()) shallowly(this.#adder!, this.#startAll)
  }

  /** Yields the tasks that have not started, which now never will. */
  takeWaiting(): Array<Task> {
    const waiting: Array<Task> = []
    while (this.#firstWaiting !== undefined) waiting.push(this.#takeFirst())
    return waiting
  }

  #canStart(): boolean {
    return this.#firstWaiting !== undefined && this.#tasks.forks < this.#concurrency
  }

  #takeFirst(): Task {
    const task = this.#firstWaiting!
    this.#firstWaiting = task.next as Task | undefined
    return task
  }

  readonly #startAll = (): void => {
    this.#isStarting = true
    try {
      while (this.#canStart()) {
        if (this.#budget === 0) return this.#pause()
        this.#budget--
        this.#takeFirst().start()
      }
    } finally {
      this.#isStarting = false
    }
  }

  #pause(): void {
    if (this.#isPaused) return
    this.#isPaused = true
    this.#adder!.currentDispatcher.scheduleTask(() => {
      this.#isPaused = false
      this.#budget = turnBudget
      this.fill()
    }, 0)
  }
}
