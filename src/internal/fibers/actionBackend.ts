/** Arrivals and actions on fibers. A generation that has tripped keeps its gate until its action has run. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { Passage } from "../../Primitive.ts"
import { checkEffect } from "../input.ts"
import { breakDown } from "../rules/counterRules.ts"
import type { Config } from "../rules/rules.ts"
import { cancelled, notHalted } from "../rules/tally.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import type { WaitFailure, Waiting } from "../core/backend.ts"
import { Gate } from "../core/gate.ts"
import { failWith, succeedWith, waiterLabel } from "../core/outcome.ts"
import { ActionQueue, type OnEnd } from "./actionQueue.ts"
import { FiberBackend } from "./fiberBackend.ts"

export class ActionBackend extends FiberBackend<Passage> {
  protected readonly actions: ActionQueue | undefined
  #epoch = 0

  constructor(config: Config, parties: number, action: Effect.Effect<unknown, unknown> | undefined) {
    super(config, parties)
    this.gate = this.#makeGate()
    if (action !== undefined)
      this.actions = new ActionQueue(checkEffect("action", action), (cause) => this.#break(cause))
  }

  #break(cause: Cause.Cause<unknown>): void {
    this.fail(breakDown, 0, { label: "action", cause })
  }

  override enter(fiber: AnyFiber): Waiting<Passage, never> {
    this.actions?.checkWaiter(fiber)
    return super.enter(fiber)
  }

  /** The leader answers for the action: interrupting it breaks the barrier and stops the action. */
  protected override pass(generation: number, fiber: AnyFiber): Waiting<Passage, never> {
    const { actions, config } = this
    if (actions === undefined) return super.pass(generation, fiber)
    const own = new Gate<Passage, WaitFailure>(this.total)
    const { outcome } = own.add(fiber)
    this.queueAction(generation, fiber, fiber.context, (failure) =>
      own.open(failure ?? succeedWith(config, generation, true))
    )
    return {
      outcome,
      leave: (cause) => {
        if (own.size === 0 || !Cause.hasInterrupts(cause)) return false
        this.#break(cause)
        return actions.running !== undefined && Effect.as(Fiber.await(actions.running), false)
      }
    }
  }

  /** The generation has tripped, so its parties can no longer withdraw. `fiber` arrived last. */
  protected queueAction(generation: number, fiber: AnyFiber, context: AnyFiber["context"], onEnd: OnEnd): void {
    const { gate } = this
    this.gate = this.#makeGate()
    const end: OnEnd = (failure) => {
      onEnd(failure)
      gate.open(failure ?? succeedWith(this.config, generation, false))
      this.listener.changed()
    }
    this.actions!.add({ previous: undefined, next: undefined, generation, fiber, context, end })
  }

  #makeGate(): Gate<Passage, WaitFailure> {
    const gate = new Gate<Passage, WaitFailure>(this.total)
    gate.withdraw = (cause) => gate === this.gate && this.withdraw(cause)
    return gate
  }

  protected withdraw(cause: Cause.Cause<unknown>): boolean {
    this.fail(this.config.rules.withdraw!, 1, { label: waiterLabel, cause })
    return true
  }

  /** A reset, a cancellation or a failure ends the generations that have tripped too. */
  protected override changed(): void {
    const { config, tally } = this
    const reset = tally.epoch !== this.#epoch && {
      tally: { ...tally, halt: cancelled },
      reason: config.rules.resetReason
    }
    this.#epoch = tally.epoch
    if (reset || tally.halt !== notHalted) this.abort(failWith(this, { ...this.reportNow(), ...reset }))
    this.listener.changed()
  }

  protected abort(failure: Effect.Effect<never, WaitFailure>): void {
    this.gate.open(failure)
    this.actions?.abort(failure)
  }
}
