/**
 * Enforces a group's `concurrency`: starts its tasks in the order added, as slots come free.
 *
 * One loop starts them all. A task that adds a task, or ends at once, returns to that loop, so the stack never deepens.
 */
import type { AnyFiber } from "../core/currentFiber.ts"
import type { OpenCheckpoints } from "../core/openCheckpoints.ts"
import { shallowly } from "../core/scheduling.ts"
import type { Task } from "./task.ts"

/** After this many starts the loop pauses, so that timers and I/O get a turn. */
const startsPerTurn = 1024

export class Slots {
  /** Every task that has not ended. Its `forks` counts those that run. */
  readonly #tasks: OpenCheckpoints
  readonly #concurrency: number
  /** The tasks that wait for a slot, linked by `nextWaiting`. */
  #firstWaiting: Task | undefined
  #lastWaiting: Task | undefined
  /** The latest fiber that added a task while the loop was not running. The loop pauses on this fiber's dispatcher. */
  #adder: AnyFiber
  #startsLeft = startsPerTurn
  #isLooping = false
  #isPaused = false

  constructor(tasks: OpenCheckpoints, concurrency: number, maker: AnyFiber) {
    this.#tasks = tasks
    this.#concurrency = concurrency
    this.#adder = maker
  }

  /** Puts the task last in line. `fill` starts it. */
  enqueue(task: Task, adder: AnyFiber, isFromOutside: boolean): void {
    this.#tasks.append(task)
    if (this.#lastWaiting === undefined) this.#firstWaiting = task
    else this.#lastWaiting.nextWaiting = task
    this.#lastWaiting = task

    if (this.#isLooping) return
    this.#adder = adder
    // Effect already makes a caller from outside yield now and then. Pausing for it too would let its tasks pile up.
    if (isFromOutside && this.#startsLeft === 0) this.#startsLeft = 1
  }

  /** Starts waiting tasks in the free slots. */
  fill(): void {
    if (this.#isLooping || this.#nextToStart() === undefined) return
    // A task may make a group of its own, whose loop then runs on top of this one.
    shallowly(this.#adder, this.#loop)
  }

  /** Removes and returns the tasks that have not started. */
  takeWaiting(): Array<Task> {
    const waiting: Array<Task> = []
    for (let task = this.#firstWaiting; task !== undefined; task = this.#firstWaiting) {
      this.#dequeue(task)
      waiting.push(task)
    }
    return waiting
  }

  #nextToStart(): Task | undefined {
    return this.#tasks.forks < this.#concurrency ? this.#firstWaiting : undefined
  }

  #dequeue(first: Task): void {
    this.#firstWaiting = first.nextWaiting
    if (this.#firstWaiting === undefined) this.#lastWaiting = undefined
    first.nextWaiting = undefined
  }

  readonly #loop = (): void => {
    this.#isLooping = true
    try {
      for (let task = this.#nextToStart(); task !== undefined; task = this.#nextToStart()) {
        if (this.#startsLeft === 0) return this.#pause()
        this.#startsLeft--
        this.#dequeue(task)
        task.start()
      }
    } finally {
      this.#isLooping = false
    }
  }

  #pause(): void {
    if (this.#isPaused) return
    this.#isPaused = true
    this.#adder.currentDispatcher.scheduleTask(() => {
      this.#isPaused = false
      this.#startsLeft = startsPerTurn
      this.fill()
    }, 0)
  }
}
