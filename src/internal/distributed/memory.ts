/** A store inside the process. The fiber cores keep the rules; this adds names, tokens and removal. */
import * as Cause from "effect/Cause"
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { StoreError } from "../../Errors.ts"
import type { Passage } from "../../Primitive.ts"
import type { Entry, Report, WaitFailure } from "../core/core.ts"
import { bindToFiber } from "../core/custody.ts"
import { localRounds, type Rounds } from "../core/rounds.ts"
import type { AnyFiber, Step } from "../core/step.ts"
import { Ticket } from "../core/ticket.ts"
import type { FiberCore } from "../fiber/core.ts"
import { FiberCounter } from "../fiber/counter.ts"
import { FiberCycle } from "../fiber/cycle.ts"
import { cancel, type Change, subtract, type Verdict } from "../rules/changes.ts"
import { isCycle, type Tally } from "../rules/tally.ts"
import { quote } from "../text.ts"
import {
  type Backend,
  checkJoin,
  type Creation,
  defaultRetentionMillis,
  type JoinRequest,
  StoreCore
} from "./backend.ts"
import { missing, unclaimedMessage } from "./errors.ts"
import { randomId, type Token } from "./names.ts"

/** A fiber core only opens a ticket and reads it, so it never meets the store's error. */
const asLocal = (ticket: Ticket<StoreError>): Ticket<never> => ticket as Ticket<never>

class MemoryCore<A> extends StoreCore<A> {
  readonly #inner: FiberCore<A>
  readonly #instance: string
  readonly #seenKeys = new Set<string>()
  /** Who holds each checkpoint that has a token. */
  readonly #holders = new Map<string, Ticket<StoreError>>()
  readonly #ids = new WeakMap<Ticket<StoreError>, string>()
  readonly #timers = new WeakMap<Ticket<StoreError>, AnyFiber>()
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

  get waiters(): number {
    return this.#inner.waiters
  }

  apply(change: Change, amount: number, reason?: string): Step<Verdict, StoreError> {
    return this.#removed ?? this.#inner.apply(change, amount, reason)
  }

  issue(ticket: Ticket<StoreError>): Step<Verdict, StoreError> {
    return this.#removed ?? this.#inner.issue(asLocal(ticket))
  }

  settle(ticket: Ticket<StoreError>, cause: Cause.Cause<unknown> | undefined): Step<boolean, StoreError> {
    this.#stopTimer(ticket)
    this.#holders.delete(this.#ids.get(ticket) ?? "")
    return this.#removed ?? this.#inner.settle(asLocal(ticket), cause)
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

  report(): Effect.Effect<Report, StoreError> {
    return Effect.andThen(this.read(), this.#inner.report())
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
    return Effect.map(Effect.forkDetach(Effect.delay(lapse, claimMillis), { startImmediately: true }), (timer) => {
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

/** One name. For a pool, `core` is the latest round. */
class Stored {
  readonly creation: Creation
  readonly instance: string = randomId()
  readonly rounds: Rounds<StoreError>
  core: MemoryCore<unknown>
  handles = 0

  constructor(creation: Creation) {
    const { config, size } = creation
    const makeCounter = (): MemoryCore<void> => new MemoryCore(new FiberCounter(config, size), this.instance)
    const rounds = localRounds(config, size, () => (this.core = makeCounter()))
    this.creation = creation
    this.core = isCycle(config) ? new MemoryCore(new FiberCycle(config, size), this.instance) : makeCounter()
    this.rounds = { ...rounds, open: Effect.suspend(() => Effect.andThen(this.core.read(), rounds.open)) }
  }
}

export const makeMemoryBackend = (clock: Clock.Clock): Backend => {
  const names = new Map<string, Stored>()
  /** When the last handle of each name closed, oldest first. */
  const idleSince = new Map<string, number>()

  const remove = (name: string): boolean => {
    names.get(name)?.core.remove()
    idleSince.delete(name)
    return names.delete(name)
  }

  const find = (name: string): Stored | undefined => {
    for (const [idle, since] of idleSince) {
      if (clock.currentTimeMillisUnsafe() - since < defaultRetentionMillis) break
      const { forkCount, waiters } = names.get(idle)!.core
      if (forkCount + waiters === 0) remove(idle)
    }
    return names.get(name)
  }

  const join = (request: JoinRequest): Effect.Effect<Stored, StoreError, Scope.Scope> =>
    Effect.acquireRelease(
      Effect.suspend(() => {
        const stored = find(request.name) ?? new Stored(request)
        names.set(request.name, stored)
        return Effect.map(checkJoin(request, stored.creation), () => {
          stored.handles++
          idleSince.delete(request.name)
          return stored
        })
      }),
      (stored) =>
        Effect.sync(() => {
          if (--stored.handles > 0 || names.get(request.name) !== stored) return
          idleSince.set(request.name, clock.currentTimeMillisUnsafe())
        })
    )

  return {
    joinCounter: (request) => Effect.map(join(request), ({ core }) => core as MemoryCore<void>),
    joinCycle: (request) => Effect.map(join(request), ({ core }) => core as MemoryCore<Passage>),
    joinPool: (request) => Effect.map(join(request), ({ rounds }) => rounds),
    claim: ({ checkpoint, instance, name }) =>
      Effect.withFiber((fiber) => {
        const stored = find(name)
        return stored?.instance === instance
          ? Effect.succeed(stored.core.claim(checkpoint, fiber, clock))
          : missing(quote(name))
      }),
    inspect: (name) =>
      Effect.suspend(() => {
        const stored = find(name)
        if (stored === undefined) return missing(quote(name))
        return Effect.zipWith(stored.core.report(), stored.core.snapshot(), (report, { pending }) => ({
          ...stored.creation,
          report,
          pending
        }))
      }),
    remove: (name) => Effect.sync(() => find(name) !== undefined && remove(name))
  }
}
