/** A barrier whose parties are its checkpoints. `initial` is the number of parties, and `count` those that have not arrived. */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { Passage } from "../../Primitive.ts"
import { trip } from "../rules/barrierRules.ts"
import type { Verdict } from "../rules/rules.ts"
import { notHalted } from "../rules/tally.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import type { WaitFailure, Waiting } from "../core/backend.ts"
import { Gate } from "../core/gate.ts"
import type { OpenCheckpoint as Party } from "../core/openCheckpoints.ts"
import { failWith, succeedWith } from "../core/outcome.ts"
import { quote } from "../text.ts"
import { ActionBackend } from "./actionBackend.ts"

interface Phase {
  /** What keeps each arrival in place: one for each suspended wait, and no end for `arrive`. */
  readonly arrivals: Map<Party, number>
  /** The latest arrival. The action runs in its context. */
  latest?: readonly [AnyFiber, AnyFiber["context"]]
  /** The first wait to get through. The last party to arrive cannot lead, because it may not be waiting. */
  leader?: object
}

export class PhaserBackend extends ActionBackend {
  #phase: Phase = { arrivals: new Map() }
  /** The phases below this one have ended, action and all. */
  #ended = 0
  /** Those who await a phase without taking part. */
  readonly #outsiders = new Map<number, Gate<void, WaitFailure>>()

  override issue(party: Party): Verdict {
    this.tally.initial++
    this.tally.count++
    return super.issue(party)
  }

  override settle(party: Party, cause: Cause.Cause<unknown> | undefined, onLate?: () => void): boolean {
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
  #halted(party?: Party): Effect.Effect<never, WaitFailure> | undefined {
    if (party?.status === "closed") {
      throw new Error(`${this.config.title}: party ${quote(party.label)} has left. Use it only inside its scope.`)
    }
    return this.tally.halt === notHalted ? undefined : failWith(this, this.reportNow())
  }

  #record(party: Party, fiber: AnyFiber, weight: number): void {
    const { config, tally } = this
    const phase = this.#phase
    const before = phase.arrivals.get(party)
    phase.arrivals.set(party, (before ?? 0) + weight)
    phase.latest = [fiber, fiber.context]
    party.nesting!.arrivedIn = tally.generation
    if (before === undefined && config.rules.enter(tally, config, 1) === "zero") this.#endPhase()
    this.listener.changed()
  }

  arrive(party: Party, fiber: AnyFiber): Effect.Effect<number, WaitFailure> {
    const halted = this.#halted(party)
    const { generation } = this.tally
    if (halted === undefined) this.#record(party, fiber, Infinity)
    return halted ?? Effect.succeed(generation)
  }

  enterAs(party: Party, fiber: AnyFiber): Waiting<Passage, never> {
    const halted = this.#halted(party)
    if (halted !== undefined) return halted
    this.actions?.checkWaiter(fiber)
    const phase = this.#phase
    const { count, generation } = this.tally
    const self = {}
    const pass = (): Passage => ({ isLeader: (phase.leader ??= self) === self, generation })

    const passesAtOnce = count === 1 && !phase.arrivals.has(party) && this.actions === undefined
    const waiter = passesAtOnce ? undefined : this.gate.add(fiber)
    this.#record(party, fiber, 1)
    if (waiter === undefined) return Effect.succeed(pass())
    return {
      outcome: Effect.map(waiter.outcome, pass),
      leave: (cause) => {
        const withdrew = waiter.leave(cause)
        if (withdrew) this.#takeBack(party, cause)
        return withdrew
      }
    }
  }

  /** A gate does not know a waiter's party, so `enterAs` takes the arrival back. */
  protected override withdraw(): boolean {
    return true
  }

  #takeBack(party: Party, cause: Cause.Cause<unknown>): void {
    const { arrivals } = this.#phase
    const weight = arrivals.get(party)
    if (weight === undefined) return
    if (weight > 1) return void arrivals.set(party, weight - 1)
    arrivals.delete(party)
    party.nesting!.arrivedIn = undefined
    super.withdraw(cause)
  }

  enterAsOutsider(generation: number, fiber: AnyFiber): Waiting<void, never> {
    const known = generation < this.#ended ? Effect.void : this.#halted()
    if (known !== undefined) return known
    this.actions?.checkWaiter(fiber)
    const gate = this.#outsiders.get(generation) ?? new Gate<void, WaitFailure>(this.total)
    gate.withdraw = () => {
      if (gate.size === 1) this.#outsiders.delete(generation)
      return true
    }
    this.#outsiders.set(generation, gate)
    return gate.add(fiber)
  }

  /** The tally has tripped. A phase that ends only because its last party left has nothing for an action to do. */
  #endPhase(): void {
    const { latest } = this.#phase
    const generation = this.tally.generation - 1
    this.#phase = { arrivals: new Map() }
    if (this.actions !== undefined && latest !== undefined) {
      return this.queueAction(generation, ...latest, (failure) => failure ?? this.#releaseOutsiders())
    }
    this.gate.open(succeedWith(this.config, generation, false))
    this.#releaseOutsiders()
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
