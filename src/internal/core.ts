/**
 * What a back end implements. A core is one handle on one primitive's state. The members, the primitives and `Monitor`
 * are written against this class and know no back end.
 */
import type * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Failure, InProcess } from "../Checkpoint.ts"
import type { Cancelled, WaitError } from "../Errors.ts"
import type { Snapshot } from "../Primitive.ts"
import { millisSince } from "./age.ts"
import { type Change, subtract, type Verdict } from "./changes.ts"
import type { Seat } from "./gate.ts"
import { List } from "./list.ts"
import type { AnyFiber, Step } from "./step.ts"
import { type Config, isCycle, listLimit, stateOf, type Tally } from "./tally.ts"
import type { Ticket } from "./ticket.ts"
import { interruptAll } from "./trampoline.ts"

export type WaitFailure = WaitError | Cancelled

/** The start of a wait: its outcome if that is known, or else a seat. */
export type Entry<A, E> = Effect.Effect<A, WaitFailure | E> | Seat<A, WaitFailure | E>

/** A tally with the text that explains it. */
export interface Report {
  readonly tally: Tally
  readonly reason: string | undefined
  readonly failures: ReadonlyArray<Failure>
}

/** Observers are called in the middle of a change, so they must not run user code or change the primitive. */
export interface Observer<E> {
  /** Set when a fiber is suspended until the primitive ends, drains or has no open checkpoints, and needs no more. */
  readonly blocks?: boolean
  changed?(): void
  checkpointFailed?(): void
  waited?(millis: number): void
  /** The back end can no longer tell what the state is. */
  lost?(error: E): void
}

export abstract class Core<A, E> {
  readonly config: Config
  /** The open checkpoints that were taken through this handle, oldest first. */
  readonly tickets: List<Ticket<E>> = new List()
  /** How many of those have a fiber. */
  forkCount = 0
  observers: Set<Observer<E>> | undefined
  /** The `stops` that this handle has acted on. */
  #stops = 0

  constructor(config: Config) {
    this.config = config
  }

  /** Whether every `Step` is an answer and never an Effect. */
  get inProcess(): boolean {
    return true
  }

  /** An `Unsafe` member. The types forbid calling it on a store, and this stops callers without types. */
  unsafe<Member>(member: Member): InProcess<E, Member> {
    const refuse = (): never => {
      throw new TypeError(`${this.config.title}: Unsafe members need fibers or threads`)
    }
    return (this.inProcess ? member : refuse) as InProcess<E, Member>
  }

  /** The latest state that this handle has seen. */
  abstract get tally(): Tally
  abstract get waiters(): number
  /** Applies a change atomically. `reason` goes with `cancel`. */
  abstract apply(change: Change, amount: number, reason?: string): Step<Verdict, E>
  /** Issues a checkpoint, and opens the ticket unless that is refused. */
  abstract issue(ticket: Ticket<E>): Step<Verdict, E>
  /** Called once for each open ticket. `false` if a holder elsewhere settled it first. */
  abstract settle(ticket: Ticket<E>, cause: Cause.Cause<unknown> | undefined): Step<boolean, E>
  abstract enter(fiber: AnyFiber): Entry<A, E>
  abstract report(): Effect.Effect<Report, E>

  /** Whether `enter` is sure to need no seat, which saves a wait its exit handler. */
  get passes(): boolean {
    return false
  }

  /** The function that takes one off the count, in process. */
  makeCountDown(): () => void {
    return () => void this.apply(subtract, 1)
  }

  /** Brings `tally` up to date. */
  read(): Effect.Effect<Tally, E> {
    return Effect.sync(() => this.tally)
  }

  /** Stops the work if its checkpoint is taken away. */
  guard<B, E2, R>(_ticket: Ticket<E>, work: Effect.Effect<B, E2, R>): Effect.Effect<B, E | E2, R> {
    return work
  }

  /** Whether a ticket in `tickets` is still waited for. */
  isPending(ticket: Ticket<E>): boolean {
    return ticket.epoch === this.tally.epoch
  }

  /** How many pending checkpoints would be all that a wait is blocked by. */
  get needed(): number {
    const { config, tally } = this
    return isCycle(config) ? Infinity : config.checkpoints === "rationed" ? tally.open : tally.count
  }

  snapshot(limit: number = listLimit): Effect.Effect<Snapshot, E> {
    return Effect.clockWith((clock) =>
      Effect.map(this.read(), () => ({
        name: this.config.name,
        state: stateOf(this.tally, this.config),
        remaining: this.tally.count,
        waiters: this.waiters,
        pending: this.tickets
          .select((ticket) => this.isPending(ticket), limit)
          .map((ticket) => ({ label: ticket.label, age: Duration.millis(millisSince(ticket.since, clock)) }))
      }))
    )
  }

  /** The snapshot that explains a timeout. */
  overdue(): Effect.Effect<Snapshot, E> {
    return this.snapshot()
  }

  /** Returns the function that stops watching. */
  watch(observer: Observer<E>): () => void {
    ;(this.observers ??= new Set()).add(observer)
    this.interestChanged()
    return () => {
      this.observers?.delete(observer)
      if (this.observers?.size === 0) this.observers = undefined
      this.interestChanged()
    }
  }

  /** A waiter, a fork or an observer came or went. A back end that must listen for remote changes does so here. */
  interestChanged(): void {}

  notify(): void {
    this.observers?.forEach((observer) => observer.changed?.())
  }

  forks(): Array<Ticket<E>> {
    return this.tickets.select((ticket) => ticket.fiber !== undefined, this.forkCount)
  }

  /** The last part of every change. It can run finalizers, so the state must be final by now. */
  protected announce(): void {
    this.notify()
    const { stops } = this.tally
    if (stops === this.#stops) return
    this.#stops = stops
    interruptAll(this.forks().map((ticket) => ticket.dismiss()))
  }
}
