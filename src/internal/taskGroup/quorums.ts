/** The fibers that wait in a group's `quorum`, and what each of them gets. */
import * as Effect from "effect/Effect"
import { type Cancelled, InsufficientCheckpoints, WaitError } from "../../Errors.ts"
import type { Backend, Waiting } from "../core/backend.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import { Gate } from "../core/gate.ts"
import { passOn } from "./passedOn.ts"
import type { TaskResults } from "./taskResults.ts"

export type QuorumFailure<E> = E | WaitError<E> | Cancelled

type Group = Pick<Backend<void, never>, "config" | "tally">

export class Quorums<A, E> {
  readonly #group: Group
  readonly #results: TaskResults<A, E>
  /** The group's count of waiters, which includes those at `#gates`. */
  readonly #total: { waiters: number }
  /** A gate for each size of quorum that someone waits for. */
  readonly #gates = new Map<number, Gate<Array<A>, QuorumFailure<E>>>()

  constructor(group: Group, results: TaskResults<A, E>, total: { waiters: number }) {
    this.#group = group
    this.#results = results
    this.#total = total
  }

  enter(size: number, fiber: AnyFiber): Waiting<Array<A>, QuorumFailure<E>> {
    return this.#outcome(size) ?? this.#gateFor(size).add(fiber)
  }

  /** Wakes the waiters whose quorum is reached, or out of reach. It must be called each time a task ends. */
  decide(): void {
    if (this.#gates.size === 0) return
    // A task that ends either adds one success, or lowers by one the most successes that are still possible. So only
    // the quorums of two sizes can be decided. A stop decides every quorum.
    const reached = this.#results.successes.size
    const justOutOfReach = reached + this.#group.tally.count + 1
    const sizes = this.#results.isStopped ? this.#gates.keys() : [reached, justOutOfReach]
    for (const size of sizes) {
      const gate = this.#gates.get(size)
      if (gate === undefined) continue
      const outcome = this.#outcome(size)
      if (outcome === undefined) continue
      gate.open(outcome)
      this.#gates.delete(size)
    }
  }

  #gateFor(size: number): Gate<Array<A>, QuorumFailure<E>> {
    const existing = this.#gates.get(size)
    if (existing !== undefined) return existing
    const gate = new Gate<Array<A>, QuorumFailure<E>>(this.#total)
    gate.withdraw = () => {
      const isLastWaiter = gate.size === 1
      if (isLastWaiter) this.#gates.delete(size)
      return true
    }
    this.#gates.set(size, gate)
    return gate
  }

  /** `undefined` while the tasks that are left can still reach the quorum. */
  #outcome(size: number): Effect.Effect<Array<A>, QuorumFailure<E>> | undefined {
    const { config, tally } = this.#group
    const results = this.#results
    if (results.successes.size >= size) return Effect.sync(() => results.successes.first(size))
    if (!results.isStopped && results.successes.size + tally.count >= size) return undefined
    if (results.isFailure) return Effect.suspend(() => passOn(results.reportAll()))
    const message = `a quorum of ${size} is out of reach with ${tally.issued} added. Add all the tasks before waiting.`
    // The error's own message speaks of forking and reserving checkpoints, which a group's user does not do.
    const reason = Object.assign(new InsufficientCheckpoints({ expected: size, issued: tally.issued }), { message })
    return Effect.fail(new WaitError<E>({ primitive: config.title, reason }))
  }
}
