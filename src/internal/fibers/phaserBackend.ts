/**
 * A barrier whose parties are its checkpoints. `tally.initial` is the number of parties, and `tally.count` that of the
 * parties that have not arrived.
 */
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
import type { Arrival } from "./actionQueue.ts"

interface Phase {
  /**
   * The parties that have arrived, each with the number of its suspended waits. A party's arrival is withdrawn when the
   * last of its waits leaves. `arrive` makes the number `Infinity`, since its arrival is never withdrawn.
   */
  readonly arrivals: Map<Party, number>
  /** The latest arrival. The action runs in its context. */
  latest?: Arrival
  /**
   * The `thisWait` of the first wait to get through, which is the leader. A `Barrier` makes its last arrival the
   * leader, but a phaser's last party may have called `arrive` and not be waiting.
   */
  leader?: object
}

export class PhaserBackend extends ActionBackend {
  #phase: Phase = { arrivals: new Map() }
  /** Every phase whose generation is below this number has ended, and so has its action. */
  #ended = 0
  /** The gates of the outsiders, which are the callers of `awaitPhase`, by the generation that they await. */
  readonly #outsiders = new Map<number, Gate<void, WaitFailure>>()

  override issue(party: Party): Verdict {
    this.tally.initial++
    this.tally.count++
    return super.issue(party)
  }

  override settle(party: Party, cause: Cause.Cause<unknown> | undefined, onLate?: () => void): boolean {
    const { tally } = this
    tally.initial--
    const hadArrived = this.#phase.arrivals.delete(party)
    if (!hadArrived) tally.count--
    const wasLastMissing = !hadArrived && tally.count === 0
    if (wasLastMissing && cause === undefined && tally.halt === notHalted) {
      trip(tally)
      this.#endPhase()
    }
    return super.settle(party, cause, onLate)
  }

  /**
   * Once the phaser is broken or cancelled, the failure of every wait and arrival. Throws for a party that has left.
   */
  #halted(party?: Party): Effect.Effect<never, WaitFailure> | undefined {
    if (party?.status === "closed") {
      throw new Error(`${this.config.title}: party ${quote(party.label)} has left. Use it only inside its scope.`)
    }
    return this.tally.halt === notHalted ? undefined : failWith(this, this.reportNow())
  }

  #recordArrival(party: Party, fiber: AnyFiber, waits: number): void {
    const { config, tally } = this
    const phase = this.#phase
    const waitsBefore = phase.arrivals.get(party) ?? 0
    phase.arrivals.set(party, waitsBefore + waits)
    phase.latest = { fiber, context: fiber.context }
    if (party.nesting !== undefined) party.nesting.arrivedIn = tally.generation
    if (waitsBefore === 0) {
      const verdict = config.rules.enter(tally, config, 1)
      if (verdict === "zero") this.#endPhase()
    }
    this.listener.changed()
  }

  arrive(party: Party, fiber: AnyFiber): Effect.Effect<number, WaitFailure> {
    const halted = this.#halted(party)
    if (halted !== undefined) return halted
    const { generation } = this.tally
    this.#recordArrival(party, fiber, Infinity)
    return Effect.succeed(generation)
  }

  enterAs(party: Party, fiber: AnyFiber): Waiting<Passage, never> {
    const halted = this.#halted(party)
    if (halted !== undefined) return halted
    this.actions?.checkWaiter(fiber)
    const phase = this.#phase
    const { count, generation } = this.tally
    // If a `waitFor` reaches its limit when the outcome is already decided, it runs `outcome` again. So `pass` must
    // give the same answer twice, and this empty object identifies the wait for that.
    const thisWait = {}
    const pass = (): Passage => {
      phase.leader ??= thisWait
      return { isLeader: phase.leader === thisWait, generation }
    }

    // The last missing party need not suspend, unless there is an action to wait for. Any other wait must be at the
    // gate before its arrival is recorded, because that arrival can end the phase.
    const passesAtOnce = count === 1 && !phase.arrivals.has(party) && this.actions === undefined
    const waiter = passesAtOnce ? undefined : this.gate.add(fiber)
    this.#recordArrival(party, fiber, 1)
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

  /** Changes nothing. A gate does not know a waiter's party, so the `leave` in `enterAs` takes the arrival back. */
  protected override withdraw(): boolean {
    return true
  }

  #takeBack(party: Party, cause: Cause.Cause<unknown>): void {
    const { arrivals } = this.#phase
    const waits = arrivals.get(party)
    if (waits === undefined) return
    if (waits > 1) {
      arrivals.set(party, waits - 1)
      return
    }
    arrivals.delete(party)
    if (party.nesting !== undefined) party.nesting.arrivedIn = undefined
    super.withdraw(cause)
  }

  enterAsOutsider(generation: number, fiber: AnyFiber): Waiting<void, never> {
    if (generation < this.#ended) return Effect.void
    const halted = this.#halted()
    if (halted !== undefined) return halted
    this.actions?.checkWaiter(fiber)
    const gate = this.#outsiders.get(generation) ?? new Gate<void, WaitFailure>(this.total)
    gate.withdraw = () => {
      const isLastOutsider = gate.size === 1
      if (isLastOutsider) this.#outsiders.delete(generation)
      return true
    }
    this.#outsiders.set(generation, gate)
    return gate.add(fiber)
  }

  /**
   * Called after `trip`: opens the next phase, and lets the waiters go once the action has run. The action is skipped
   * if no party arrived, which is when the phase ends only because its last party left.
   */
  #endPhase(): void {
    const { latest } = this.#phase
    const generation = this.tally.generation - 1
    this.#phase = { arrivals: new Map() }
    if (this.actions !== undefined && latest !== undefined) {
      return this.queueAction(this.actions, generation, latest, (failure) => {
        if (failure === undefined) this.#releaseOutsiders()
      })
    }
    this.gate.open(succeedWith(this.config, generation, false))
    this.#releaseOutsiders()
  }

  #releaseOutsiders(): void {
    // A phase whose action is queued or running has not ended.
    const firstUnfinished = this.actions?.first?.generation ?? this.tally.generation
    while (this.#ended < firstUnfinished) {
      this.#outsiders.get(this.#ended)?.open(Effect.void)
      this.#outsiders.delete(this.#ended)
      this.#ended++
    }
  }

  protected override abort(failure: Effect.Effect<never, WaitFailure>): void {
    for (const gate of this.#outsiders.values()) gate.open(failure)
    this.#outsiders.clear()
    super.abort(failure)
  }
}
