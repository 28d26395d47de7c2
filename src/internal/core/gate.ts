/**
 * Where fibers suspend: on a `Deferred`.
 *
 * A `Deferred` removes an interrupted waiter by linear search and resumes waiters on the caller's stack. So a gate has
 * a separate `Deferred` for each group of at most `groupSize` waiters, and completes the `Deferred`s later, through
 * `defer`. `open` fixes the outcome of every group at once: from then on a waiter that leaves changes nothing.
 */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import type * as Effect from "effect/Effect"
import type { AnyFiber } from "./currentFiber.ts"
import type { SyncOrEffect } from "./syncOrEffect.ts"
import { List } from "./list.ts"
import { defer, type WakeUp } from "./scheduling.ts"

export interface Waiter<A, E> {
  /** Suspends until the outcome is known. */
  readonly outcome: Effect.Effect<A, E>
  /**
   * Stops waiting, after an interruption or a timeout. `false` if it is too late because the outcome is already
   * decided. A waiter that timed out then goes on awaiting `outcome`.
   */
  leave(cause: Cause.Cause<unknown>): SyncOrEffect<boolean, never>
}

/** A larger group lengthens the search for an interrupted waiter, and a smaller one needs more `Deferred`s. */
const groupSize = 32

/** The fibers that share one `Deferred`. The group serves as the `Waiter` of each, and as the `WakeUp` of all. */
class WaiterGroup<A, E> implements Waiter<A, E>, WakeUp {
  previous: WaiterGroup<A, E> | undefined
  next: WaiterGroup<A, E> | undefined
  size = 0
  /** The outcome, from when the gate opens. The `Deferred` gets it later, in `run`. */
  decided: Effect.Effect<A, E> | undefined
  readonly #deferred = Deferred.makeUnsafe<A, E>()
  readonly outcome = Deferred.await(this.#deferred)
  readonly #gate: Gate<A, E>
  /** The group's first waiter. `Gate.open` runs all the wake-ups on the scheduler of its last group's `fiber`. */
  readonly fiber: AnyFiber

  constructor(gate: Gate<A, E>, fiber: AnyFiber) {
    this.#gate = gate
    this.fiber = fiber
  }

  leave(cause: Cause.Cause<unknown>): boolean {
    if (this.decided !== undefined) return false
    const withdrew = this.#gate.withdraw(cause)
    // An interrupted fiber stops waiting even if `withdraw` could not take its arrival back.
    const isGone = withdrew || Cause.hasInterrupts(cause)
    // `decided` is tested again because `withdraw` can open the gate, and `open` takes every waiter off the counts.
    if (isGone && this.decided === undefined) {
      this.#gate.count(-1)
      this.size--
      if (this.size === 0) this.#gate.remove(this)
    }
    return withdrew
  }

  run(): number {
    if (this.decided !== undefined) Deferred.doneUnsafe(this.#deferred, this.decided)
    return this.size
  }
}

export class Gate<A, E> extends List<WaiterGroup<A, E>> {
  /** How many fibers wait here. */
  size = 0
  /** Undoes what a waiter did by arriving. `false` if that is no longer possible. */
  withdraw: (cause: Cause.Cause<unknown>) => boolean = () => true

  readonly #total: { waiters: number }

  /** `total.waiters` is the sum of the sizes of all the gates that were given the same `total`. */
  constructor(total: { waiters: number } = { waiters: 0 }) {
    super()
    this.#total = total
  }

  /** Adds `waiters`, which is negative when fibers go, to `size` and to the shared total. */
  count(waiters: number): void {
    this.size += waiters
    this.#total.waiters += waiters
  }

  add(fiber: AnyFiber): Waiter<A, E> {
    let group = this.last
    if (group === undefined || group.size === groupSize) {
      group = new WaiterGroup(this, fiber)
      this.append(group)
    }
    group.size++
    this.count(1)
    return group
  }

  /** Hands the outcome to the present waiters, and leaves the gate empty for the next ones. */
  open(outcome: Effect.Effect<A, E>): void {
    const { first, last } = this
    if (first === undefined || last === undefined) return
    for (let group: typeof this.first = first; group !== undefined; group = group.next) group.decided = outcome
    this.first = undefined
    this.last = undefined
    this.count(-this.size)
    defer(last.fiber, first, last)
  }
}
