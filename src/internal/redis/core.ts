/** One process's handle on a primitive in Redis: its changes and its checkpoints. */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { StoreError } from "../../Errors.ts"
import type { Snapshot } from "../../Primitive.ts"
import type { Entry, Report } from "../core/core.ts"
import { bindToFiber } from "../core/custody.ts"
import { memberOf } from "../core/nesting.ts"
import type { AnyFiber, Step } from "../core/step.ts"
import { Ticket } from "../core/ticket.ts"
import { StoreCore } from "../distributed/core.ts"
import { leaseLost, lostWrites } from "../distributed/errors.ts"
import type { Token } from "../distributed/names.ts"
import { cutLabel, encodeFailure, labelLimit } from "../remoteFailure.ts"
import * as Changes from "../rules/changes.ts"
import { type Config, isCycle, isSameTally, type Tally } from "../rules/tally.ts"
import { cut } from "../text.ts"
import type { Holder } from "./lease.ts"
import type { Call, Link, Listener, Operation } from "./link.ts"
import { notesLimit } from "./lua/operations.ts"
import { promptly } from "./promptly.ts"
import * as Replies from "./replies.ts"
import type { StoredTally } from "./storedTally.ts"
import { Waiters } from "./waiters.ts"

type StoreTicket = Ticket<StoreError>

/** A checkpoint's identity in the store. `holder` differs for each claim, so only the latest can settle it. */
interface Holding extends Holder {
  readonly id: string
  readonly holder: string
  handedOff: boolean
}

const holdings = new WeakMap<Ticket<unknown>, Holding>()

const { add, beginDrain, cancel, clearFailures, letGo, resetTo, restart, seal, subtract } = Changes
const changeNames = new Map(
  Object.entries({ add, beginDrain, cancel, clearFailures, letGo, resetTo, restart, seal, subtract }).map(
    ([name, change]) => [change, name]
  )
)

const withText = (operation: Operation, text: string | undefined): Operation =>
  text === undefined ? operation : [...operation, text]

export class RedisCore<A> extends StoreCore<A> implements Listener {
  readonly link: Link
  readonly #waiters: Waiters<A> = new Waiters(this)
  /** The holdings that a later claim can take over, by holder. */
  readonly #claims = new Map<string, Holding>()
  #announced: { readonly tally: StoredTally; readonly waiters: number }
  #isWatching = false
  #ids = 0

  constructor(config: Config, link: Link) {
    super(config)
    this.link = link
    link.listener = this
    this.#announced = { tally: link.tally, waiters: 0 }
  }

  get tally(): StoredTally {
    return this.link.tally
  }

  get waiters(): number {
    return this.#waiters.size
  }

  override get identity(): unknown {
    return this.link.instance
  }

  enter(fiber: AnyFiber): Entry<A, StoreError> {
    const member = isCycle(this.config) ? memberOf(this, fiber) : undefined
    return this.#waiters.enter(member && holdings.get(member.ticket)?.id)
  }

  apply(change: Changes.Change, amount: number, reason?: string): Step<Changes.Verdict, StoreError> {
    const why = reason === undefined ? undefined : JSON.stringify(cut(reason, labelLimit))
    return this.link.submit(withText(["change", changeNames.get(change)!, amount], why), Replies.verdict)
  }

  countDownOnce(key: string): Effect.Effect<boolean, StoreError> {
    return this.link.ask(["once", key], Replies.yesOrNo)
  }

  override read(): Effect.Effect<Tally, StoreError> {
    return this.link.ask(["read"], () => this.tally)
  }

  report(since?: number): Effect.Effect<Report, StoreError> {
    const answer = this.link.ask(since === undefined ? ["report"] : ["report", since], (result) =>
      Replies.isLost(result) ? undefined : Replies.report(result)
    )
    return Effect.flatMap(answer, (report) => (report ? Effect.succeed(report) : lostWrites(this.config.title)))
  }

  override snapshot(): Effect.Effect<Snapshot, StoreError> {
    const answer = this.link.ask(["pending"], (result) => ({ tally: this.tally, pending: Replies.pending(result) }))
    return Effect.map(answer, ({ pending, tally }) => this.snapshotOf(tally, pending))
  }

  override promptly<B, E>(answer: Effect.Effect<B, E>, orElse: () => Effect.Effect<B>): Effect.Effect<B, E> {
    return promptly(answer, orElse)
  }

  #holdingFor(ticket: StoreTicket, holder: string, id: string = holder): Holding {
    const holding = { id, holder, handedOff: false, lose: (error: StoreError) => this.revoke(ticket, error) }
    holdings.set(ticket, holding)
    return holding
  }

  get #processName(): string {
    return this.link.hub.settings.processName
  }

  #nextId(): string {
    return `${this.link.session}.${++this.#ids}`
  }

  #letGo(holding: Holding): void {
    this.link.lease.holders.delete(holding)
    this.#claims.delete(holding.holder)
  }

  issue(ticket: StoreTicket): Step<Changes.Verdict, StoreError> {
    const holding = this.#holdingFor(ticket, this.#nextId())
    // Open already, so that an interruption from here on settles it, after the issue.
    ticket.open(this.tally.epoch)
    const answer = this.link.submit(
      withText(["issue", holding.id, this.#processName], cutLabel(ticket.label)),
      (result) => {
        const issued = Replies.issued(result)
        if (typeof issued === "string") return issued
        ticket.epoch = issued
        if (ticket.custody !== "closed") this.link.lease.holders.add(holding)
        return "ok"
      }
    )
    return Effect.onExit(answer, (exit) => {
      const isIssued = exit._tag === "Success" ? exit.value === "ok" : Cause.hasInterrupts(exit.cause)
      return isIssued ? Effect.void : Effect.sync(() => ticket.close())
    })
  }

  settle(ticket: StoreTicket, cause: Cause.Cause<unknown> | undefined, onLate?: () => void): Step<boolean, StoreError> {
    const holding = holdings.get(ticket)!
    const failure = cause && JSON.stringify(encodeFailure({ label: ticket.label, cause }))
    this.#letGo(holding)
    const answer = this.link.submit(withText(["settle", holding.id, holding.holder], failure), (result) => {
      const settled = Replies.settled(result)
      if (settled !== true) onLate?.()
      // As on fibers, a checkpoint from before a reset settles and does not count.
      return settled !== false || ticket.epoch !== this.tally.epoch
    })
    return cause !== undefined && Cause.hasInterrupts(cause) ? promptly(answer, () => Effect.succeed(true)) : answer
  }

  handOff(ticket: StoreTicket, claimMillis: number | undefined): Effect.Effect<Token, StoreError> {
    const holding = holdings.get(ticket)!
    const token = Effect.succeed({ name: this.config.name!, instance: this.link.instance, checkpoint: holding.id })
    if (ticket.custody === "closed") return token
    const answer = this.link.submit(["handOff", holding.id, holding.holder, claimMillis ?? 0], (result) => {
      // One that was handed off before may have been claimed since, and its token is as good as it was.
      if (!Replies.yesOrNo(result) && ticket.epoch === this.tally.epoch) return holding.handedOff
      this.#letGo(holding)
      this.tickets.remove(ticket)
      return (holding.handedOff = true)
    })
    return Effect.flatMap(answer, (handedOff) => (handedOff ? token : leaseLost(this.config.title)))
  }

  #claim(
    how: "claim" | "reclaim",
    id: string,
    holder: string,
    open: (label: string | undefined, epoch: number) => StoreTicket
  ): Effect.Effect<Option.Option<StoreTicket>, StoreError> {
    return this.link.submit([how, id, holder, this.#processName], (result) => {
      const granted = Replies.granted(result)
      if (granted === null) return Option.none()
      const ticket = open(granted.label, granted.epoch)
      const holding = this.#holdingFor(ticket, holder, id)
      if (ticket.custody !== "closed") {
        this.link.lease.holders.add(holding)
        this.#claims.set(holder, holding)
      }
      return Option.some(ticket)
    })
  }

  claim(id: string, fiber: AnyFiber): Effect.Effect<Option.Option<StoreTicket>, StoreError> {
    return this.#claim("claim", id, this.#nextId(), (label, epoch) => {
      const ticket = new Ticket<StoreError>(this, label, fiber.getRef(Clock.Clock))
      ticket.open(epoch)
      bindToFiber(ticket, fiber)
      return ticket
    })
  }

  /** Work never runs without a lease, so a producer that uses a checkpoint it has handed off claims it back. */
  override guard<B, E, R>(
    ticket: StoreTicket,
    work: Effect.Effect<B, E, R>,
    isFork?: boolean
  ): Effect.Effect<B, StoreError | E, R> {
    const { handedOff, holder, id } = holdings.get(ticket)!
    const guarded = super.guard(ticket, work, isFork)
    if (!handedOff || ticket.custody === "closed") return guarded
    return Effect.flatMap(
      this.#claim("reclaim", id, holder, () => ticket),
      (claimed): Effect.Effect<B, StoreError | E, R> =>
        Option.isSome(claimed) ? guarded : leaseLost(this.config.title)
    )
  }

  get isInterested(): boolean {
    return this.#waiters.size > 0 || this.observers !== undefined || this.forkCount > 0
  }

  override interestChanged(): void {
    const wasWatching = this.#isWatching
    this.#isWatching = Array.from(this.observers ?? []).some(({ blocks }) => !blocks)
    // The store announces every change only once it knows of a watcher.
    if (this.#isWatching && !wasWatching) this.link.poll()
  }

  polls(): Array<Call> {
    const polls = this.#waiters.polls()
    if (this.#isWatching)
      polls.push({ operation: ["read", 3 * this.link.hub.settings.pollMillis], receive: () => undefined })
    return polls
  }

  updated(): void {
    const before = this.#announced
    this.#announced = { tally: this.tally, waiters: this.waiters }
    if (before.tally.untoldTakeovers !== this.tally.untoldTakeovers) this.#checkEveryClaim()
    if (before.tally.takeovers !== this.tally.takeovers) this.#readTakeovers()
    // Observers read in turn, so they hear only of real changes.
    if (this.observers === undefined || !isSameTally(before.tally, this.tally) || before.waiters !== this.waiters)
      this.announce()
  }

  #loseClaim(holder: string): void {
    const holding = this.#claims.get(holder)
    if (holding === undefined) return
    this.#letGo(holding)
    holding.lose(leaseLost(this.config.title))
  }

  #readTakeovers(): void {
    if (this.#claims.size === 0) return
    void this.link.submit(["takenOver"], (result) => {
      const holders = Replies.holders(result)
      for (const holder of holders) this.#loseClaim(holder)
      if (holders.length === notesLimit) this.#readTakeovers()
    })
  }

  #checkEveryClaim(): void {
    for (const { holder, id } of this.#claims.values()) {
      void this.link.submit(["holds", id, holder], (result) => Replies.yesOrNo(result) || this.#loseClaim(holder))
    }
  }

  release(error: StoreError): void {
    for (const ticket of this.tickets.select(() => true)) {
      void ticket.settle(Cause.fail(error))
      this.revoke(ticket, error)
    }
  }

  wake(): void {
    this.#waiters.wake()
  }

  failed(error: StoreError): void {
    this.#waiters.fail(error)
    this.observers?.forEach((observer) => observer.lost?.(error))
  }
}
