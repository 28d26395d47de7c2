import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { StoreError } from "../../Errors.ts"
import { Core } from "../core/core.ts"
import { after } from "../core/step.ts"
import type { Ticket } from "../core/ticket.ts"
import { leaseLost } from "./errors.ts"
import type { Token } from "./names.ts"
import { Loss, runUnless } from "./stoppable.ts"
import { watchUse } from "./unusedClaims.ts"

/** A core whose checkpoints can be handed to other processes, and taken away from this one. */
export abstract class StoreCore<A> extends Core<A, StoreError> {
  readonly #losses = new WeakMap<Ticket<StoreError>, Loss<StoreError>>()

  /** Lets the checkpoint stay open without this process. It fails if nobody claims it in time. */
  abstract handOff(ticket: Ticket<StoreError>, claimMillis: number | undefined): Effect.Effect<Token, StoreError>
  /** Counts down unless the key has been seen. */
  abstract countDownOnce(key: string): Effect.Effect<boolean, StoreError>

  override get inProcess(): boolean {
    return false
  }

  #lossOf(ticket: Ticket<StoreError>): Loss<StoreError> {
    const loss = this.#losses.get(ticket) ?? new Loss<StoreError>()
    this.#losses.set(ticket, loss)
    return loss
  }

  /** Stops the work that runs under the ticket, now or later. */
  protected revoke(ticket: Ticket<StoreError>, error: StoreError = leaseLost(this.config.title)): void {
    this.#lossOf(ticket).happen(error)
  }

  /** Work that has handed its checkpoint off is not stopped by the consumer's claim. */
  protected spareRunningWork(ticket: Ticket<StoreError>): void {
    this.#losses.delete(ticket)
  }

  override promised(ticket: Ticket<StoreError>): void {
    watchUse(ticket, Fiber.getCurrent())
  }

  /** The work succeeds only once the store has counted it. */
  override guard<B, E, R>(
    ticket: Ticket<StoreError>,
    work: Effect.Effect<B, E, R>,
    isFork?: boolean
  ): Effect.Effect<B, StoreError | E, R> {
    const confirm = Effect.suspend(() =>
      after(ticket.custody === "closed" || ticket.custody === "handedOff" || ticket.settle(undefined), (counted) =>
        counted ? Effect.void : leaseLost(this.config.title)
      )
    )
    const loss = this.#lossOf(ticket)
    if (loss.error !== undefined) return Effect.fail(loss.error)
    const guarded = Effect.tap(runUnless(loss, super.guard(ticket, work), isFork === true), confirm)
    if (!isFork) return guarded
    // Whoever sees the fork end may ask through another handle next, so the store must have its failure by then.
    return Effect.onError(guarded, (cause) =>
      this.promptly(Effect.ignore(after(ticket.settle(cause), Effect.succeed)), () => Effect.void)
    )
  }
}
