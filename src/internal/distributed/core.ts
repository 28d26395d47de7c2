import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { StoreError } from "../../Errors.ts"
import { Core } from "../core/core.ts"
import { after } from "../core/step.ts"
import type { Ticket } from "../core/ticket.ts"
import { leaseLost } from "./errors.ts"
import type { Token } from "./names.ts"

/** A core whose checkpoints can be handed to other processes, and taken away from this one. */
export abstract class StoreCore<A> extends Core<A, StoreError> {
  readonly #losses = new WeakMap<Ticket<StoreError>, Deferred.Deferred<never, StoreError>>()

  /** Lets the checkpoint stay open without this process. It fails if nobody claims it in time. */
  abstract handOff(ticket: Ticket<StoreError>, claimMillis: number | undefined): Effect.Effect<Token, StoreError>
  /** Counts down unless the key has been seen. */
  abstract countDownOnce(key: string): Effect.Effect<boolean, StoreError>

  override get inProcess(): boolean {
    return false
  }

  #lossOf(ticket: Ticket<StoreError>): Deferred.Deferred<never, StoreError> {
    const loss = this.#losses.get(ticket) ?? Deferred.makeUnsafe<never, StoreError>()
    this.#losses.set(ticket, loss)
    return loss
  }

  /** Stops the work that runs under the ticket, now or later. */
  protected revoke(ticket: Ticket<StoreError>, error: StoreError = leaseLost(this.config.title)): void {
    Deferred.doneUnsafe(this.#lossOf(ticket), Effect.fail(error))
  }

  /** Work that has handed its checkpoint off is not stopped by the consumer's claim. */
  protected spareRunningWork(ticket: Ticket<StoreError>): void {
    this.#losses.delete(ticket)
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
    if (Deferred.isDoneUnsafe(loss)) return Deferred.await(loss)
    return Effect.tap(isFork ? Effect.raceFirst(Deferred.await(loss), work) : runUnless(loss, work), confirm)
  }
}

/**
 * A race would end the work's fiber with the work, and so interrupt whatever the work has forked. Here that fiber
 * stays, as the caller's child, for as long as its own children do.
 */
const runUnless = <A, E, R>(
  loss: Deferred.Deferred<never, StoreError>,
  work: Effect.Effect<A, E, R>
): Effect.Effect<A, E | StoreError, R> =>
  Effect.uninterruptibleMask((restore) => {
    const ended = Deferred.makeUnsafe<Exit.Exit<A, E>>()
    const running = Effect.awaitAllChildren(Effect.onExit(work, (exit) => Deferred.succeed(ended, exit)))
    return Effect.flatMap(Effect.forkChild(running, { startImmediately: true }), (fiber) =>
      Effect.flatten(
        Effect.onError(restore(Effect.raceFirst(Deferred.await(ended), Deferred.await(loss))), () =>
          Fiber.interrupt(fiber)
        )
      )
    )
  })
