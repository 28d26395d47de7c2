/**
 * What a back end implements. A core is one handle on one primitive's state. The members, the primitives and `Monitor`
 * are written against this class and know no back end.
 */
import type * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Failure, InProcess } from "../../Checkpoint.ts"
import type { Cancelled, WaitError } from "../../Errors.ts"
import type { Snapshot } from "../../Primitive.ts"
import { type Change, subtract, type Verdict } from "../rules/changes.ts"
import { type Config, listLimit, stateOf, type Tally } from "../rules/tally.ts"
import { millisSince } from "./age.ts"
import type { Seat } from "./gate.ts"
import { List } from "./list.ts"
import { runUnder } from "./nesting.ts"
import type { AnyFiber, Step } from "./step.ts"
import type { Ticket } from "./ticket.ts"
import { interruptAll } from "./trampoline.ts"
import { StallWarning } from "./warnings.ts"

export type WaitFailure = WaitError | Cancelled

/** The start of a wait: its outcome if that is known, or else a seat. */
export type Entry<A, E> = Effect.Effect<A, WaitFailure | E> | Seat<A, WaitFailure | E>

/** A tally with the text that explains it. */
export interface Report {
  readonly tally: Tally
  readonly reason: string | undefined
  readonly failures: ReadonlyArray<Failure>
  /** The label of the first to leave. */
  readonly leaver?: string | undefined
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
  /** The latest `WaitError` that a waiter has received. */
  reported: WaitFailure | undefined
  readonly stall: StallWarning = new StallWarning()

  constructor(config: Config) {
    this.config = config
  }

  /** The same for every handle on one primitive. */
  get identity(): unknown {
    return this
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
  /**
   * Called once for each open ticket. `false` if a holder elsewhere settled it first. `onLate` is for a failure that no
   * wait will report.
   */
  abstract settle(ticket: Ticket<E>, cause: Cause.Cause<unknown> | undefined, onLate?: () => void): Step<boolean, E>
  abstract enter(fiber: AnyFiber): Entry<A, E>
  /** With `since`, the report also has the failures above that number that another handle has reported. */
  abstract report(since?: number): Effect.Effect<Report, E>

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

  /** Stops the work if its checkpoint is taken away. `isFork`: its fiber ends with it. */
  guard<B, E2, R>(ticket: Ticket<E>, work: Effect.Effect<B, E2, R>, _isFork?: boolean): Effect.Effect<B, E | E2, R> {
    return runUnder(ticket, work)
  }

  /** `use` was called on the ticket, and its effect has not started. */
  promised(_ticket: Ticket<E>): void {}

  /** Whether a ticket in `tickets` is still waited for. */
  protected isPending(ticket: Ticket<E>): boolean {
    return ticket.epoch === this.tally.epoch && ticket.frame?.arrivedIn !== this.tally.generation
  }

  snapshot(limit: number = listLimit): Effect.Effect<Snapshot, E> {
    return Effect.andThen(this.read(), this.localSnapshot(limit))
  }

  /** What this handle knows without asking. */
  localSnapshot(limit: number): Effect.Effect<Snapshot> {
    return Effect.clockWith((clock) => {
      const pending = this.tickets
        .select((ticket) => this.isPending(ticket), limit)
        .map((ticket) => ({ label: ticket.label, age: Duration.millis(millisSince(ticket.since, clock)) }))
      return Effect.succeed(this.snapshotOf(this.tally, pending))
    })
  }

  protected snapshotOf(tally: Tally, pending: Snapshot["pending"]): Snapshot {
    const { config, waiters } = this
    return { name: config.name, state: stateOf(tally, config), remaining: tally.count, waiters, pending }
  }

  /** For the back end's part in a timeout or an interruption, which must not last as long as a store's outage. */
  promptly<B, E2>(answer: Effect.Effect<B, E2>, _orElse: () => Effect.Effect<B>): Effect.Effect<B, E2> {
    return answer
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
    if (this.stall.context !== undefined) this.stall.check(this)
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
    this.dismiss(this.forks().filter(({ custody }) => custody !== "spared"))
  }

  /** Interrupts forks because the primitive has stopped. */
  dismiss(forks: ReadonlyArray<Ticket<E>>): void {
    const running = forks.filter(({ custody }) => custody !== "dismissed")
    for (const ticket of running) ticket.custody = "dismissed"
    interruptAll(running.map(({ fiber }) => fiber!))
  }
}
