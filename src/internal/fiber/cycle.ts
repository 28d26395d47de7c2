/**
 * The cycle on fibers.
 *
 * `gate` holds the parties of the open generation. Tripping starts the next generation in the same step, so a fast
 * party cannot arrive twice in one. With an action, the tripped generation keeps its gate until the action has run.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { Passage } from "../../Primitive.ts"
import type { Entry, WaitFailure } from "../core/core.ts"
import { Gate, type Seat } from "../core/gate.ts"
import { failWith, resetReason, waiterLabel } from "../core/outcome.ts"
import type { AnyFiber } from "../core/step.ts"
import { checkEffect } from "../input.ts"
import { arrive, breakDown, withdraw } from "../rules/changes.ts"
import { cancelled, type Config, notHalted } from "../rules/tally.ts"
import { Actions } from "./actions.ts"
import { FiberCore } from "./core.ts"

type PartyGate = Gate<Passage, WaitFailure>

export class FiberCycle extends FiberCore<Passage> {
  protected readonly census: { waiters: number } = { waiters: 0 }
  protected gate: PartyGate = this.#makeGate()
  protected readonly actions: Actions | undefined
  #epoch = 0

  constructor(config: Config, parties: number, action?: Effect.Effect<unknown, unknown>) {
    super(config, parties)
    this.actions =
      action === undefined
        ? undefined
        : new Actions(
            checkEffect("action", action),
            (cause) => void this.fail(breakDown, 0, { label: "action", cause })
          )
  }

  get waiters(): number {
    return this.census.waiters
  }

  override get passes(): boolean {
    return this.tally.count <= 1 && this.actions === undefined
  }

  #makeGate(): PartyGate {
    const gate: PartyGate = new Gate(this.census)
    gate.withdraw = (cause) => gate === this.gate && this.withdraw(cause)
    return gate
  }

  protected withdraw(cause: Cause.Cause<unknown>): boolean {
    this.fail(withdraw, 0, { label: waiterLabel, cause })
    return true
  }

  enter(fiber: AnyFiber): Entry<Passage, never> {
    this.actions?.checkWaiter(fiber)
    const { generation } = this.tally
    const verdict = arrive(this.tally, this.config, 1)
    if (verdict === "ok") return this.gate.sit(fiber)
    if (verdict === "ended") {
      // The arrival itself breaks a barrier that a member has left.
      this.changed()
      return failWith(this, this.reportNow())
    }
    const followers = Effect.succeed({ isLeader: false, generation })
    const leader = Effect.succeed({ isLeader: true, generation })
    if (this.actions !== undefined) return this.#lead(this.actions, fiber, leader, followers)
    this.gate.open(followers)
    this.notify()
    return leader
  }

  /** The leader answers for the action: interrupting it breaks the cycle and stops the action. */
  #lead(
    actions: Actions,
    fiber: AnyFiber,
    leader: Effect.Effect<Passage>,
    followers: Effect.Effect<Passage>
  ): Seat<Passage, WaitFailure> {
    const own: PartyGate = new Gate(this.census)
    const seat = own.sit(fiber)
    const gate = this.takeGate()
    actions.add({
      previous: undefined,
      next: undefined,
      generation: this.tally.generation - 1,
      fiber,
      context: fiber.context,
      end: (failure) => {
        own.open(failure ?? leader)
        gate.open(failure ?? followers)
        this.notify()
      }
    })
    return {
      outcome: seat.outcome,
      leave: (cause) => {
        if (own.size === 0 || !Cause.hasInterrupts(cause)) return false
        this.fail(breakDown, 0, { label: "action", cause })
        return actions.running !== undefined && Effect.as(Fiber.await(actions.running), false)
      }
    }
  }

  /** Takes the gate of a generation that has tripped. Its parties can no longer withdraw. */
  protected takeGate(): PartyGate {
    const { gate } = this
    this.gate = this.#makeGate()
    return gate
  }

  protected release(): void {
    const { epoch, halt } = this.tally
    if (epoch === this.#epoch && halt === notHalted) return
    const report = this.reportNow()
    const wasReset = epoch !== this.#epoch
    this.#epoch = epoch
    this.abort(
      failWith(
        this,
        wasReset ? { ...report, tally: { ...report.tally, halt: cancelled }, reason: resetReason } : report
      )
    )
  }

  protected abort(failure: Effect.Effect<never, WaitFailure>): void {
    this.gate.open(failure)
    this.actions?.abort(failure)
  }
}
