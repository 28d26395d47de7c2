/** One thread's handle on a cell. Its fibers park on a local gate, which opens when the cell shows their ending. */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { Core, type Report, type WaitFailure } from "../core/core.ts"
import { Gate, type Seat } from "../core/gate.ts"
import { failWith } from "../core/outcome.ts"
import type { AnyFiber } from "../core/step.ts"
import type { Ticket } from "../core/ticket.ts"
import { type Change, checkIn, checkInFailed, issue, type Verdict } from "../rules/changes.ts"
import { type Config, isSameTally, seenSince } from "../rules/tally.ts"
import type { Cell, State } from "./cell.ts"
import { commit, endingOf, type Explanation, reportOf, type StateChange } from "./history.ts"
import type { Holdings } from "./holdings.ts"
import { setBlocked, setListening } from "./listener.ts"
import { SharedTickets } from "./sharedTickets.ts"

export abstract class ThreadCore<A> extends Core<A, never> {
  readonly cell: Cell
  readonly shared: SharedTickets = new SharedTickets()
  protected readonly gate: Gate<A, WaitFailure> = new Gate()
  /** Absent on the thread that made the primitive. */
  protected readonly holdings: Holdings | undefined
  readonly #id: bigint
  #state: State
  /** The ending that the gate's waiters await, and what they get if it is a success. */
  protected awaiting: { readonly ending: number; readonly success: Effect.Effect<A> } | undefined
  #interest = { blocked: false, listening: false, watching: false }

  constructor(config: Config, cell: Cell, holdings?: Holdings) {
    super(config)
    this.cell = cell
    this.#id = cell.id
    this.holdings = holdings
    this.#state = cell.read()
  }

  get tally(): State {
    return this.#state
  }

  override get identity(): unknown {
    return this.#id
  }

  get waiters(): number {
    return this.gate.size
  }

  /** Changes the cell. Call `changed` next. */
  protected commit(change: StateChange, amount: number, explanation: Explanation = {}): Verdict {
    const { before, state, verdict } = commit(this.cell, this.config, change, amount, explanation)
    if (state.count < before.count) this.holdings?.counted()
    this.#state = state
    this.#openGate()
    return verdict
  }

  /** Reads the cell. Call `changed` next. */
  protected look(): void {
    this.#state = this.cell.read()
    this.#openGate()
  }

  #openGate(): void {
    const { awaiting } = this
    if (awaiting === undefined || this.#state.endings < awaiting.ending) return
    this.awaiting = undefined
    if (this.gate.size > 0) this.gate.open(this.outcomeOf(awaiting.ending) ?? awaiting.success)
  }

  /** The failure of an ending that has happened, if it was one. */
  protected outcomeOf(ending: number): Effect.Effect<never, WaitFailure> | undefined {
    const report = endingOf(this.cell, this.#state, ending)
    return report && failWith(this, report)
  }

  /** Parks the fiber. Call `changed` next. */
  protected sit(fiber: AnyFiber, ending: number, success: Effect.Effect<A>): Seat<A, WaitFailure> {
    this.awaiting = { ending, success }
    return this.gate.sit(fiber)
  }

  protected changed(): void {
    this.interestChanged()
    this.announce()
  }

  change(change: StateChange, amount: number, explanation?: Explanation): Verdict {
    const verdict = this.commit(change, amount, explanation)
    this.changed()
    return verdict
  }

  apply(change: Change, amount: number, reason?: string): Verdict {
    return this.change(change, amount, { reason })
  }

  issue(ticket: Ticket<never>): Verdict {
    this.holdings?.hold(ticket)
    const verdict = this.commit(issue, 1)
    if (verdict === "ok") ticket.open(this.#state.epoch)
    else this.holdings?.release(ticket)
    this.changed()
    return verdict
  }

  settle(ticket: Ticket<never>, cause: Cause.Cause<unknown> | undefined, onLate?: () => void): boolean {
    const { epoch, label } = ticket
    let verdict: Verdict | undefined
    const count = (): void => {
      verdict =
        cause === undefined
          ? this.commit(checkIn, epoch, { leaver: label })
          : this.commit(checkInFailed, epoch, { failure: { label, cause } })
    }
    const settled = this.shared.settle(ticket, count)
    if (settled === undefined) {
      count()
      this.holdings?.release(ticket)
    }
    this.changed()
    if (verdict !== "ok") onLate?.()
    return settled ?? true
  }

  /** Hands a checkpoint over to whichever thread settles it first, and returns its status word. */
  share(ticket: Ticket<never>): Int32Array<SharedArrayBuffer> {
    if (ticket.custody !== "closed" && !this.shared.has(ticket)) this.holdings?.release(ticket)
    ticket.unbind("handedOff")
    return this.shared.share(ticket)
  }

  protected override isPending(ticket: Ticket<never>): boolean {
    return super.isPending(ticket) && !this.shared.isSettled(ticket)
  }

  refresh(): void {
    const before = this.#state
    this.look()
    // Observers read in turn, so they hear only of real changes.
    if (!isSameTally(before, this.#state)) this.changed()
    else this.interestChanged()
  }

  override read(): Effect.Effect<State> {
    return Effect.sync(() => {
      this.refresh()
      return this.#state
    })
  }

  report(since?: number): Effect.Effect<Report> {
    return Effect.map(this.read(), (state) => reportOf(this.cell, seenSince(state, since)))
  }

  protected failure(): Effect.Effect<never, WaitFailure> {
    return failWith(this, reportOf(this.cell, this.#state))
  }

  override interestChanged(): void {
    const observers = Array.from(this.observers ?? [])
    const blocked = this.gate.size > 0 || observers.some(({ blocks }) => blocks)
    const watching = observers.some(({ blocks }) => !blocks)
    const listening = blocked || watching || this.forkCount > 0
    const before = this.#interest
    this.#interest = { blocked, listening, watching }
    if (blocked !== before.blocked) setBlocked(blocked)
    if (watching !== before.watching) this.cell.addWatchers(watching ? 1 : -1)
    if (listening !== before.listening) setListening(this.cell, this, listening)
  }
}
