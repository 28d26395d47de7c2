/**
 * Starts the tasks that wait in a `Line`, as slots come free.
 *
 * One loop starts them all. A task that adds a task, or ends at once, returns to that loop, so the stack never deepens.
 */
import type { AnyFiber } from "../core/currentFiber.ts"
import { shallowly } from "../core/scheduling.ts"

/** What waits for a slot: the tasks of a group, or the items of a stream. */
export interface Line {
  /** Whether a slot is free, and a task is ready to take that slot. */
  readonly canStart: boolean
  startNext(): void
}

/** After this many starts the loop pauses, so that timers and I/O get a turn. */
const startsPerTurn = 1024

/** The priority of Effect's own `yieldNow` on a dispatcher. */
export const normalPriority = 0

export class Slots {
  readonly #line: Line
  /** The loop pauses on this fiber's dispatcher. */
  #dispatcherOwner: AnyFiber
  /** How many more tasks the loop may start before it pauses. */
  #startsLeft = startsPerTurn
  #isLooping = false
  #isPaused = false

  constructor(line: Line, maker: AnyFiber) {
    this.#line = line
    this.#dispatcherOwner = maker
  }

  /** Starts tasks until no slot is free or no task waits. */
  fill(): void {
    if (this.#isLooping || !this.#line.canStart) return
    // A task may make a group of its own, whose loop then runs further up the same stack. `shallowly` limits that
    // depth.
    shallowly(this.#dispatcherOwner, this.#loop)
  }

  /** Does what `fill` does, for a caller that has just added a task. */
  fillFor(caller: AnyFiber, isFromOutside: boolean): void {
    if (this.#isLooping) return
    this.#dispatcherOwner = caller
    // Effect already makes a caller from outside yield now and then, so each `add` of that caller may start one task
    // even when `#startsLeft` has run out. Otherwise the caller would go on adding tasks while the loop is paused.
    if (isFromOutside && this.#startsLeft === 0) this.#startsLeft = 1
    this.fill()
  }

  readonly #loop = (): void => {
    this.#isLooping = true
    try {
      while (this.#line.canStart) {
        if (this.#startsLeft === 0) return this.#pause()
        this.#startsLeft--
        this.#line.startNext()
      }
    } finally {
      this.#isLooping = false
    }
  }

  #pause(): void {
    if (this.#isPaused) return
    this.#isPaused = true
    this.#dispatcherOwner.currentDispatcher.scheduleTask(() => {
      this.#isPaused = false
      this.#startsLeft = startsPerTurn
      this.fill()
    }, normalPriority)
  }
}
