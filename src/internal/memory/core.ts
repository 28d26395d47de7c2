/** A primitive in the memory store. A fiber core keeps the rules, and this adds tokens and removal. */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { StoreError } from "../../Errors.ts"
import type { Entry, Report, WaitFailure } from "../core/core.ts"
import { bindToFiber } from "../core/custody.ts"
import type { AnyFiber, Step } from "../core/step.ts"
import { Ticket } from "../core/ticket.ts"
import type { FiberCore } from "../fiber/core.ts"
import { cancel, type Change, subtract, type Verdict } from "../rules/changes.ts"
import type { Tally } from "../rules/tally.ts"
import { StoreCore } from "../distributed/core.ts"
import { missing, unclaimedMessage } from "../distributed/errors.ts"
import { randomId, type Token } from "../distributed/names.ts"

/** A fiber core only opens a ticket and reads it, so it never meets the store's error. */
const asLocal = (ticket: Ticket<StoreError>): Ticket<never> => ticket as Ticket<never>

export class MemoryCore<A> extends StoreCore<A> {
  readonly #inner: FiberCore<A>
  readonly #instance: string
  readonly #seenKeys = new Set<string>()
  /** Who holds each checkpoint that has a token. */
  readonly #holders = new Map<string, Ticket<StoreError>>()
  readonly #ids = new WeakMap<Ticket<StoreError>, string>()
  readonly #timers = new WeakMap<Ticket<StoreError>, AnyFiber>()
  /** The latest time at which a token can fail for want of a claim. The state outlives it. */
  lastDeadline: number = -Infinity
  #removed: Effect.Effect<never, StoreError> | undefined

  constructor(inner: FiberCore<A>, instance: string) {
    super(inner.config)
    this.#inner = inner
    this.#instance = instance
    inner.watch({ changed: () => this.#removed ?? this.announce() })
  }

  get tally(): Tally {
    return this.#inner.tally
  }

  override get identity(): unknown {
    return this.#inner
  }

  get waiters(): number {
    return this.#inner.waiters
  }

  apply(change: Change, amount: number, reason?: string): Step<Verdict, StoreError> {
    return this.#removed ?? this.#inner.apply(change, amount, reason)
  }

  issue(ticket: Ticket<StoreError>): Step<Verdict, StoreError> {
    return this.#removed ?? this.#inner.issue(asLocal(ticket))
  }

  settle(
    ticket: Ticket<StoreError>,
    cause: Cause.Cause<unknown> | undefined,
    onLate?: () => void
  ): Step<boolean, StoreError> {
    this.#stopTimer(ticket)
    this.#holders.delete(this.#ids.get(ticket) ?? "")
    return this.#removed ?? this.#inner.settle(asLocal(ticket), cause, onLate)
  }

  enter(fiber: AnyFiber): Entry<A, StoreError> {
    const entry = this.#removed ?? this.#inner.enter(fiber)
    if (!("leave" in entry)) return this.#relay(entry)
    return { outcome: this.#relay(entry.outcome), leave: (cause) => entry.leave(cause) }
  }

  /** Removal wakes the waiters by cancelling. */
  #relay(outcome: Effect.Effect<A, StoreError | WaitFailure>): Effect.Effect<A, StoreError | WaitFailure> {
    return Effect.catch(outcome, (error): Effect.Effect<never, StoreError | WaitFailure> => {
      this.reported = this.#inner.reported
      return this.#removed ?? error
    })
  }

  override read(): Effect.Effect<Tally, StoreError> {
    return Effect.suspend(() => this.#removed ?? this.#inner.read())
  }

  report(since?: number): Effect.Effect<Report, StoreError> {
    return Effect.andThen(this.read(), this.#inner.report(since))
  }

  countDownOnce(key: string): Effect.Effect<boolean, StoreError> {
    return Effect.map(this.read(), ({ count }) => {
      if (count === 0 || this.#seenKeys.has(key)) return false
      this.#seenKeys.add(key)
      this.#inner.apply(subtract, 1)
      return true
    })
  }

  handOff(ticket: Ticket<StoreError>, claimMillis: number | undefined): Effect.Effect<Token, StoreError> {
    const checkpoint = this.#ids.get(ticket) ?? `${randomId()}.0`
    const token = { name: this.config.name!, instance: this.#instance, checkpoint }
    if (this.#removed !== undefined || ticket.custody === "closed") return Effect.as(this.read(), token)
    this.#hold(checkpoint, ticket)
    this.spareRunningWork(ticket)
    if (claimMillis === undefined) return Effect.succeed(token)
    const lapse = Effect.sync(
      () => ticket.custody === "handedOff" && ticket.settle(Cause.die(new Error(unclaimedMessage)))
    )
    const starting = Effect.forkDetach(Effect.delay(lapse, claimMillis), { startImmediately: true })
    return Effect.zipWith(starting, Clock.currentTimeMillis, (timer, now) => {
      this.lastDeadline = Math.max(this.lastDeadline, now + claimMillis)
      this.#stopTimer(ticket)
      this.#timers.set(ticket, timer)
      return token
    })
  }

  #stopTimer(ticket: Ticket<StoreError>): void {
    this.#timers.get(ticket)?.interruptUnsafe()
  }

  #hold(checkpoint: string, ticket: Ticket<StoreError>): void {
    this.#ids.set(ticket, checkpoint)
    this.#holders.set(checkpoint, ticket)
  }

  claim(checkpoint: string, fiber: AnyFiber, clock: Clock.Clock): Option.Option<Ticket<StoreError>> {
    const earlier = this.#holders.get(checkpoint)
    if (earlier?.epoch !== this.tally.epoch) return Option.none()
    const ticket = new Ticket<StoreError>(this, earlier.label, clock)
    ticket.open(earlier.epoch)
    bindToFiber(ticket, fiber)
    this.#hold(checkpoint, ticket)
    this.#stopTimer(earlier)
    earlier.close()
    this.revoke(earlier)
    return Option.some(ticket)
  }

  remove(): void {
    const error = missing(this.config.title)
    this.#removed = Effect.fail(error)
    this.#inner.apply(cancel, 0)
    this.observers?.forEach((observer) => observer.lost?.(error))
    for (const ticket of this.tickets.select(() => true)) {
      this.#stopTimer(ticket)
      this.revoke(ticket, error)
    }
  }
}
