/** What a store implements, and what its two implementations share. */
import * as Deferred from "effect/Deferred"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { Pending } from "../../Checkpoint.ts"
import type { StoreError } from "../../Errors.ts"
import type { Passage } from "../../Primitive.ts"
import { Core, type Report } from "../core/core.ts"
import type { Rounds } from "../core/rounds.ts"
import { after } from "../core/step.ts"
import type { Ticket } from "../core/ticket.ts"
import type { AnyOptions } from "../input.ts"
import type { Config } from "../rules/tally.ts"
import { leaseLost, storeError } from "./errors.ts"
import type { Token } from "./names.ts"

export const defaultRetentionMillis: number = 24 * 60 * 60 * 1000

const shortestMillis = 100

export const checkMillis = (option: string, duration: Duration.Input): number => {
  const millis = Math.ceil(Duration.toMillis(duration))
  if (millis >= shortestMillis && millis <= 1e12) return millis
  throw new RangeError(`${option} must be finite and at least ${shortestMillis} ms, got ${millis} ms`)
}

/** A primitive as it was created. */
export interface Creation {
  readonly config: Config
  readonly size: number
}

export interface JoinRequest extends Creation {
  readonly name: string
  /** What the caller spelled out. A policy that it left out is taken from the store. */
  readonly options: AnyOptions | undefined
}

export interface Inspected extends Creation {
  readonly report: Report
  readonly pending: ReadonlyArray<Pending>
}

type Joining<A> = (request: JoinRequest) => Effect.Effect<A, StoreError, Scope.Scope>

export interface Backend {
  readonly joinCounter: Joining<StoreCore<void>>
  readonly joinCycle: Joining<StoreCore<Passage>>
  readonly joinPool: Joining<Rounds<StoreError>>
  readonly claim: (token: Token) => Effect.Effect<Option.Option<Ticket<StoreError>>, StoreError>
  readonly inspect: (name: string) => Effect.Effect<Inspected, StoreError>
  readonly remove: (name: string) => Effect.Effect<boolean, StoreError>
}

export const checkJoin = (request: JoinRequest, stored: Creation): Effect.Effect<void, StoreError> => {
  const { config, options, size } = request
  const difference = (
    [
      ["kind", stored.config.kind, config.kind],
      ["size", stored.size, size],
      ["onFailure", stored.config.onFailure, options?.onFailure],
      ["onInterrupt", stored.config.onInterrupt, options?.onInterrupt]
    ] as const
  ).find(([, has, wanted]) => wanted !== undefined && wanted !== has)
  if (difference === undefined) return Effect.void
  const [field, has, wanted] = difference
  return storeError("Mismatch", config.title, `the name is in use with ${field} ${has}, not ${wanted}`)
}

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
