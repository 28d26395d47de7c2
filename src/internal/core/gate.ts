/**
 * Where fibers park.
 *
 * A `Deferred` removes an interrupted waiter by linear search and resumes waiters on the caller's stack. So a gate
 * seats its waiters on benches of at most `benchSize`, one `Deferred` each, and wakes them through the trampoline.
 * Opening decides every bench at once: from then on a waiter that leaves changes nothing.
 */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import type * as Effect from "effect/Effect"
import { List } from "./list.ts"
import type { AnyFiber, Step } from "./step.ts"
import { defer } from "./trampoline.ts"

/** One waiter's place. */
export interface Seat<A, E> {
  /** Suspends until the outcome is known. */
  readonly outcome: Effect.Effect<A, E>
  /**
   * Gives the place up, after an interruption or a timeout. `false` if it is too late because the outcome is already
   * decided. A waiter that timed out then goes on awaiting it.
   */
  leave(cause: Cause.Cause<unknown>): Step<boolean, never>
}

const benchSize = 32

class Bench<A, E> implements Seat<A, E> {
  previous: Bench<A, E> | undefined
  next: Bench<A, E> | undefined
  size = 0
  decided: Effect.Effect<A, E> | undefined
  readonly #deferred = Deferred.makeUnsafe<A, E>()
  readonly outcome = Deferred.await(this.#deferred)
  readonly #gate: Gate<A, E>
  readonly fiber: AnyFiber

  constructor(gate: Gate<A, E>, fiber: AnyFiber) {
    this.#gate = gate
    this.fiber = fiber
  }

  leave(cause: Cause.Cause<unknown>): boolean {
    if (this.decided !== undefined) return false
    const withdrew = this.#gate.withdraw(cause)
    // Withdrawing can open the gate.
    if (this.decided === undefined && (withdrew || Cause.hasInterrupts(cause))) {
      this.#gate.count(-1)
      if (--this.size === 0) this.#gate.remove(this)
    }
    return withdrew
  }

  run(): number {
    Deferred.doneUnsafe(this.#deferred, this.decided!)
    return this.size
  }
}

export class Gate<A, E> extends List<Bench<A, E>> {
  size = 0
  /** Undoes what a waiter did by arriving. `false` if that is no longer possible. */
  withdraw: (cause: Cause.Cause<unknown>) => boolean = () => true

  readonly #census: { waiters: number }

  /** Gates that share a census add up their sizes in it. */
  constructor(census: { waiters: number } = { waiters: 0 }) {
    super()
    this.#census = census
  }

  count(waiters: number): void {
    this.size += waiters
    this.#census.waiters += waiters
  }

  sit(fiber: AnyFiber): Seat<A, E> {
    if (this.last === undefined || this.last.size === benchSize) this.append(new Bench(this, fiber))
    const bench = this.last!
    bench.size++
    this.count(1)
    return bench
  }

  /** Hands the outcome to the present waiters, and leaves the gate empty for the next ones. */
  open(outcome: Effect.Effect<A, E>): void {
    const { first, last } = this
    if (last === undefined) return
    for (let bench = first; bench !== undefined; bench = bench.next) bench.decided = outcome
    this.first = this.last = undefined
    this.count(-this.size)
    defer(last.fiber, first!, last)
  }
}
