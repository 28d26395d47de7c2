/**
 * A `PoolBarrier`'s rounds. They follow one another in the same stored state, one epoch each. The open round belongs
 * to a lease, and a round that has closed answers from its last report, since the store has moved on.
 */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { StoreError } from "../../Errors.ts"
import type { Snapshot } from "../../Primitive.ts"
import type { Entry, Report } from "../core/core.ts"
import { failWith } from "../core/outcome.ts"
import type { AnyFiber, Step } from "../core/step.ts"
import type { Ticket } from "../core/ticket.ts"
import type { Change, Verdict } from "../rules/changes.ts"
import { stateOf, type Tally } from "../rules/tally.ts"
import { RedisCore } from "./core.ts"
import type { Holder } from "./lease.ts"
import { promptly } from "./promptly.ts"
import * as Replies from "./replies.ts"

export class RedisRound extends RedisCore<void> {
  /** The store cancels a round whose lease has expired, and the next request says so. */
  readonly #ownership: Holder = { lose: () => this.link.poll() }
  #final: Report | undefined

  /** Yields the round, or nothing if another is open. */
  activate(): Effect.Effect<this | undefined, StoreError, Scope.Scope> {
    const { link } = this
    const activating = link.ask(["activate"], (result) => {
      const granted = Replies.granted(result)
      if (granted === null) return undefined
      link.pinnedEpoch = granted.epoch
      link.lease.holders.add(this.#ownership)
      return this
    })
    return Effect.acquireRelease(activating, (round) => (round === undefined ? Effect.void : this.#deactivate()))
  }

  #deactivate(): Effect.Effect<void> {
    const { config, link } = this
    // If this never reaches the store, the lease's expiry frees the barrier.
    link.lease.holders.delete(this.#ownership)
    // In two requests, because the store would remember the whole report for a retry of the second.
    const deactivating = link.submit(["report"], (result) => {
      this.#final = Replies.report(result)
      return link.submit(["deactivate"], Replies.yesOrNo)
    })
    const wasOwner = Effect.orElseSucceed(Effect.flatten(deactivating), () => false)
    return Effect.flatMap(
      promptly(wasOwner, () => Effect.succeed(false)),
      (owned) =>
        owned
          ? Effect.void
          : Effect.logWarning(`${config.title}: the round lost its lease or its store, and may be unfinished.`)
    )
  }

  override apply(change: Change, amount: number, reason?: string): Step<Verdict, StoreError> {
    return this.#final === undefined ? super.apply(change, amount, reason) : "ended"
  }

  override issue(ticket: Ticket<StoreError>): Step<Verdict, StoreError> {
    return this.#final === undefined ? super.issue(ticket) : "ended"
  }

  override settle(
    ticket: Ticket<StoreError>,
    cause: Cause.Cause<unknown> | undefined,
    onLate?: () => void
  ): Step<boolean, StoreError> {
    if (this.#final === undefined) return super.settle(ticket, cause, onLate)
    // A straggler has nothing left to change.
    void super.settle(ticket, cause)
    onLate?.()
    return true
  }

  override enter(fiber: AnyFiber): Entry<void, StoreError> {
    if (this.#final === undefined) return super.enter(fiber)
    return stateOf(this.#final.tally, this.config) === "released" ? Effect.void : failWith(this, this.#final)
  }

  #ifClosed<A>(answer: (final: Report) => A, otherwise: Effect.Effect<A, StoreError>): Effect.Effect<A, StoreError> {
    return Effect.suspend(() => (this.#final === undefined ? otherwise : Effect.succeed(answer(this.#final))))
  }

  override read(): Effect.Effect<Tally, StoreError> {
    return this.#ifClosed(({ tally }) => tally, super.read())
  }

  override report(): Effect.Effect<Report, StoreError> {
    return this.#ifClosed((final) => final, super.report())
  }

  override snapshot(): Effect.Effect<Snapshot, StoreError> {
    return this.#ifClosed(({ tally }) => this.snapshotOf(tally, []), super.snapshot())
  }
}
