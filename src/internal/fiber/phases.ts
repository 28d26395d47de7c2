/**
 * A cycle whose parties are its checkpoints. `initial` is the number of parties, and `count` those that have not
 * arrived.
 */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { Passage } from "../../Primitive.ts"
import type { Entry, WaitFailure } from "../core/core.ts"
import { Gate } from "../core/gate.ts"
import { failWith } from "../core/outcome.ts"
import type { AnyFiber } from "../core/step.ts"
import type { Ticket } from "../core/ticket.ts"
import { arrive, trip, type Verdict, withdraw } from "../rules/changes.ts"
import { notHalted } from "../rules/tally.ts"
import { quote } from "../text.ts"
import type { Turn } from "./actions.ts"
import { FiberCycle } from "./cycle.ts"

interface Phase {
  /** What keeps each arrival in place: one for each parked wait, and no end for `arrive`. */
  readonly arrivals: Map<Ticket<never>, number>
  /** The latest arrival. The action runs in its context. */
  latest?: Pick<Turn, "context" | "fiber">
  /** The first wait to get through. The last party to arrive cannot lead, because it may not be waiting. */
  leader?: object
}

export class FiberPhases extends FiberCycle {
  #phase: Phase = { arrivals: new Map() }
  /** The phases below this one have ended, action and all. */
  #ended = 0
  readonly #outsiders = new Map<number, Gate<void, WaitFailure>>()

  /** It depends on who asks. */
  override get passes(): boolean {
    return false
  }

  protected override isPending(party: Ticket<never>): boolean {
    return !this.#phase.arrivals.has(party)
  }

  override issue(party: Ticket<never>): Verdict {
    this.tally.initial++
    this.tally.count++
    return super.issue(party)
  }

  override settle(party: Ticket<never>, cause: Cause.Cause<unknown> | undefined, onLate?: () => void): boolean {
    const { tally } = this
    tally.initial--
    const wasLastMissing = !this.#phase.arrivals.delete(party) && --tally.count === 0
    if (wasLastMissing && cause === undefined && tally.halt === notHalted) {
      trip(tally)
      this.#endPhase()
    }
    return super.settle(party, cause, onLate)
  }

  /** The failure that every member gives once the phaser is broken or cancelled. */
  #halted(): Effect.Effect<never, WaitFailure> | undefined {
    return this.tally.halt === notHalted ? undefined : failWith(this, this.reportNow())
  }

  #checkRegistered(party: Ticket<never>): void {
    if (party.custody !== "closed") return
    throw new Error(`${this.config.title}: party ${quote(party.label)} has left. Use it only inside its scope.`)
  }

  #record(party: Ticket<never>, fiber: AnyFiber, hold: number): void {
    const phase = this.#phase
    const held = phase.arrivals.get(party)
    phase.arrivals.set(party, (held ?? 0) + hold)
    phase.latest = { fiber, context: fiber.context }
    if (held === undefined && arrive(this.tally, this.config, 1) === "zero") this.#endPhase()
    this.notify()
  }

  arrive(party: Ticket<never>, fiber: AnyFiber): Effect.Effect<number, WaitFailure> {
    this.#checkRegistered(party)
    const { generation, halt } = this.tally
    if (halt === notHalted) this.#record(party, fiber, Infinity)
    return this.#halted() ?? Effect.succeed(generation)
  }

  enterAs(party: Ticket<never>, fiber: AnyFiber): Entry<Passage, never> {
    this.#checkRegistered(party)
    const halted = this.#halted()
    if (halted !== undefined) return halted
    this.actions?.checkWaiter(fiber)
    const phase = this.#phase
    const { count, generation } = this.tally
    const self = {}
    const pass = (): Passage => ({ isLeader: (phase.leader ??= self) === self, generation })

    const passesAtOnce = count === 1 && this.isPending(party) && this.actions === undefined
    const seat = passesAtOnce ? undefined : this.gate.sit(fiber)
    this.#record(party, fiber, 1)
    if (seat === undefined) return Effect.succeed(pass())
    return {
      outcome: Effect.map(seat.outcome, pass),
      leave: (cause) => {
        const withdrew = seat.leave(cause)
        if (withdrew) this.#letGo(party)
        return withdrew
      }
    }
  }

  /** A seat does not know its party, so `enterAs` takes the arrival back. */
  protected override withdraw(): boolean {
    return true
  }

  #letGo(party: Ticket<never>): void {
    const { arrivals } = this.#phase
    const held = arrivals.get(party)
    if (held === undefined) return
    if (held > 1) return void arrivals.set(party, held - 1)
    arrivals.delete(party)
    this.apply(withdraw, 0)
  }

  enterAsOutsider(generation: number, fiber: AnyFiber): Entry<void, never> {
    const known = generation < this.#ended ? Effect.void : this.#halted()
    if (known !== undefined) return known
    this.actions?.checkWaiter(fiber)
    const gate = this.#outsiders.get(generation) ?? new Gate<void, WaitFailure>(this.census)
    gate.withdraw = () => {
      if (gate.size === 1) this.#outsiders.delete(generation)
      return true
    }
    this.#outsiders.set(generation, gate)
    return gate.sit(fiber)
  }

  /** The tally has tripped. A phase that ends only because its last party left has nothing for an action to do. */
  #endPhase(): void {
    const { latest } = this.#phase
    const generation = this.tally.generation - 1
    const passage = Effect.succeed({ isLeader: false, generation })
    this.#phase = { arrivals: new Map() }
    if (this.actions === undefined || latest === undefined) {
      this.gate.open(passage)
      return this.#releaseOutsiders()
    }
    const gate = this.takeGate()
    this.actions.add({
      ...latest,
      previous: undefined,
      next: undefined,
      generation,
      end: (failure) => {
        gate.open(failure ?? passage)
        if (failure === undefined) this.#releaseOutsiders()
        this.notify()
      }
    })
  }

  #releaseOutsiders(): void {
    for (const open = this.actions?.first?.generation ?? this.tally.generation; this.#ended < open; this.#ended++) {
      this.#outsiders.get(this.#ended)?.open(Effect.void)
      this.#outsiders.delete(this.#ended)
    }
  }

  protected override abort(failure: Effect.Effect<never, WaitFailure>): void {
    for (const gate of this.#outsiders.values()) gate.open(failure)
    this.#outsiders.clear()
    super.abort(failure)
  }
}
