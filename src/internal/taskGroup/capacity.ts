/**
 * Enforces a group's `capacity`: callers of `add` suspend here while the group is full, in the order they came.
 *
 * A place that comes free is promised to the caller that came first, who wakes up and adds the task itself. So nobody
 * can take the place meanwhile, and a caller that is interrupted has added nothing.
 */
import * as Effect from "effect/Effect"
import { onFiber } from "../core/currentFiber.ts"
import { Gate } from "../core/gate.ts"
import { type Linked, List } from "../core/list.ts"

interface Caller extends Linked<Caller> {
  /** Opens when the caller is promised a place. */
  readonly gate: Gate<void, never>
  hasPromisedPlace: boolean
}

export class Capacity {
  readonly #callers = new List<Caller>()
  readonly #onChange: () => void
  #places: number
  #promisedPlaces = 0

  /**
   * `places` is how many tasks the group holds, running and waiting together. `onChange` is called when a caller is
   * added to `#callers` or leaves, and must call `promiseFreePlaces`.
   */
  constructor(places: number, onChange: () => void) {
    this.#places = places
    this.#onChange = onChange
  }

  /** Whether a caller is in `#callers`, or was promised a place and has not woken up yet. */
  get hasCallers(): boolean {
    return this.#promisedPlaces > 0 || this.#callers.first !== undefined
  }

  isFull(taskCount: number): boolean {
    return taskCount + this.#promisedPlaces >= this.#places
  }

  /** Suspends until the caller is promised a place, and then runs `addTask`. */
  whenFree<E>(addTask: () => Effect.Effect<void, E>): Effect.Effect<void, E> {
    const caller: Caller = { previous: undefined, next: undefined, gate: new Gate(), hasPromisedPlace: false }
    const waitForPlace = onFiber((fiber) => {
      const waiter = caller.gate.add(fiber)
      this.#callers.append(caller)
      this.#onChange()
      return Effect.flatMap(waiter.outcome, () => {
        this.#forget(caller)
        return addTask()
      })
    })
    // The exit handler is in place before the caller is added to `#callers`, since an interruption can come at any
    // step.
    return Effect.onExitPrimitive(waitForPlace, () => {
      this.#forget(caller)
      this.#onChange()
      return undefined
    })
  }

  /** Wakes as many callers as there are free places. */
  promiseFreePlaces(taskCount: number): void {
    while (this.#callers.first !== undefined && !this.isFull(taskCount)) {
      const caller = this.#callers.first
      this.#callers.remove(caller)
      this.#promisedPlaces++
      caller.hasPromisedPlace = true
      caller.gate.open(Effect.void)
    }
  }

  /** For a group that was stopped: every caller gets a place, wakes up, and finds its task refused. */
  removeLimit(): void {
    this.#places = Infinity
  }

  /** Takes the caller out of `#callers`, and takes back its promised place. A second call does nothing. */
  #forget(caller: Caller): void {
    this.#callers.remove(caller)
    if (caller.hasPromisedPlace) this.#promisedPlaces--
    caller.hasPromisedPlace = false
  }
}
