/**
 * Where callers of `add` suspend while a group is full, in the order they came.
 *
 * A place is promised to the first in line, who then adds the task itself. So nobody can take that place meanwhile, and
 * a caller that is interrupted has added nothing.
 */
import * as Effect from "effect/Effect"
import { onFiber } from "../core/currentFiber.ts"
import { Gate } from "../core/gate.ts"
import { type Linked, List } from "../core/list.ts"

interface Caller extends Linked<Caller> {
  readonly gate: Gate<void, never>
  hasPlace: boolean
}

export class Room {
  readonly #line = new List<Caller>()
  readonly #changed: () => void
  #places: number
  #promised = 0

  /** `places` is for running and waiting tasks together. `changed` must call `offer`. */
  constructor(places: number, changed: () => void) {
    this.#places = places
    this.#changed = changed
  }

  /** Whether a caller is suspended, or on its way to the place it was promised. */
  get hasCallers(): boolean {
    return this.#promised > 0 || this.#line.first !== undefined
  }

  isFull(tasks: number): boolean {
    return tasks + this.#promised >= this.#places
  }

  /** Runs `add` once there is a place. */
  whenFree<E>(add: () => Effect.Effect<void, E>): Effect.Effect<void, E> {
    const caller: Caller = { previous: undefined, next: undefined, gate: new Gate(), hasPlace: false }
    const leave = (): void => {
      this.#line.remove(caller)
      if (caller.hasPlace) this.#promised--
      caller.hasPlace = false
    }
    const queueing = onFiber((fiber) => {
      const { outcome } = caller.gate.add(fiber)
      this.#line.append(caller)
      this.#changed()
      return Effect.flatMap(outcome, () => {
        leave()
        return add()
      })
    })
    // The handler goes on first, because the caller can be interrupted between any two operations.
    return Effect.onExitPrimitive(queueing, () => {
      leave()
      this.#changed()
      return undefined
    })
  }

  offer(tasks: number): void {
    for (let caller = this.#line.first; caller !== undefined && !this.isFull(tasks); caller = this.#line.first) {
      this.#line.remove(caller)
      this.#promised++
      caller.hasPlace = true
      caller.gate.open(Effect.void)
    }
  }

  /** A group that was stopped lets everyone through, to be refused. */
  removeLimit(): void {
    this.#places = Infinity
  }
}
