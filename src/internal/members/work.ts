/** The four ways to put work under a checkpoint, for every primitive and back end. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Effectable from "effect/Effectable"
import type * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import type * as Checkpoint from "../../Checkpoint.ts"
import type { ForkOptions } from "../../Primitive.ts"
import type { Core } from "../core/core.ts"
import { bindToFiber, bindToScope } from "../core/custody.ts"
import { continueUnder, nest } from "../core/nesting.ts"
import { after, type AnyFiber, onFiber } from "../core/step.ts"
import { Ticket } from "../core/ticket.ts"
import { checkEffect, checkOptions, checkScope, checkText } from "../input.ts"
import type { Verdict } from "../rules/changes.ts"
import { stopsForks } from "../rules/tally.ts"

/** Turns a refusing verdict into the primitive's own error. */
export type Refuse<Refusal> = (verdict: Verdict) => Effect.Effect<never, Refusal>

type Options = Checkpoint.Options | undefined

/** Issues a ticket and starts its work in one step. A class, because it lives as long as the work and closures are larger. */
class Issuing<A, E2, R, Refusal, E> extends Effectable.Class<A, E2 | Refusal | E, R> {
  readonly #ticket: Ticket<E>
  readonly #work: Effect.Effect<A, E2, R>
  readonly #refuse: Refuse<Refusal>

  constructor(ticket: Ticket<E>, work: Effect.Effect<A, E2, R>, refuse: Refuse<Refusal>) {
    super()
    this.#ticket = ticket
    this.#work = work
    this.#refuse = refuse
  }

  asEffect(): Effect.Effect<A, E2 | Refusal | E, R> {
    const { core } = this.#ticket
    return after(core.issue(this.#ticket), (verdict): Effect.Effect<A, E2 | Refusal | E, R> =>
      verdict === "ok" ? core.guard(this.#ticket, this.#work) : this.#refuse(verdict)
    )
  }
}

export class Work<Refusal, E> {
  readonly #core: Core<unknown, E>
  readonly #refuse: Refuse<Refusal>

  constructor(core: Core<unknown, E>, refuse: Refuse<Refusal>) {
    this.#core = core
    this.#refuse = refuse
  }

  #ticket(fiber: AnyFiber, options: Options): Ticket<E> {
    const ticket = new Ticket(this.#core, checkText("label", checkOptions(options)?.label), fiber.getRef(Clock.Clock))
    nest(ticket, fiber)
    return ticket
  }

  /** Nothing can interrupt the caller between taking the ticket and `keep`, which finds it an owner. */
  #take<A, R>(
    options: Options,
    keep: (ticket: Ticket<E>, fiber: AnyFiber) => Effect.Effect<A, never, R>
  ): Effect.Effect<A, Refusal | E, R> {
    return Effect.uninterruptible(
      onFiber((fiber) => {
        const ticket = this.#ticket(fiber, options)
        return after(this.#core.issue(ticket), (verdict): Effect.Effect<A, Refusal, R> =>
          verdict === "ok" ? keep(ticket, fiber) : this.#refuse(verdict)
        )
      })
    )
  }

  reserve(options: Options): Effect.Effect<Ticket<E>, Refusal | E> {
    return this.#take(options, Effect.succeed)
  }

  checkpoint(options: Options): Effect.Effect<Ticket<E>, Refusal | E, Scope.Scope> {
    return Effect.flatMap(Effect.scope, (scope) =>
      this.#take(options, (ticket, fiber) => {
        bindToFiber(ticket, fiber)
        continueUnder(ticket, fiber)
        return Effect.as(bindToScope(ticket, scope), ticket)
      })
    )
  }

  track<A, E2, R>(effect: Effect.Effect<A, E2, R>, options: Options): Effect.Effect<A, E2 | Refusal | E, R> {
    return onFiber((fiber) => {
      checkEffect("The work of track", effect)
      const ticket = this.#ticket(fiber, options)
      // The handler goes on first, and does nothing for a ticket that was never issued.
      return Effect.onExitPrimitive(new Issuing(ticket, effect, this.#refuse), ticket.settleFrom.bind(ticket))
    })
  }

  /** `start` forks `effect`. */
  fork<A, E2, R>(
    effect: unknown,
    options: ForkOptions | undefined,
    start: (ticket: Ticket<E>) => Effect.Effect<Fiber.Fiber<A, E2>, never, R>
  ): Effect.Effect<Fiber.Fiber<A, E2>, Refusal | E, R> {
    try {
      checkEffect("The work of a fork", effect)
      checkScope(options?.scope)
    } catch (defect) {
      return Effect.die(defect)
    }
    return this.#take(options, (ticket) => Effect.map(start(ticket), (fiber) => adopt(ticket, fiber)))
  }
}

/** A fiber interrupted before its first step runs no finalizer, so the ticket settles from its exit. */
const adopt = <Child extends AnyFiber>(ticket: Ticket<unknown>, fiber: Child): Child => {
  const { core } = ticket
  ticket.fiber = fiber
  core.forkCount++
  fiber.addObserver(ticket.settleFrom.bind(ticket))
  core.interestChanged()
  if (ticket.fiber !== undefined && stopsForks(core.tally, core.config)) core.dismiss([ticket])
  return fiber
}

export const forkWhere = <A, E, R>(
  effect: Effect.Effect<A, E, R>,
  scope: Scope.Scope | undefined
): Effect.Effect<Fiber.Fiber<A, E>, never, R> =>
  scope === undefined ? Effect.forkChild(effect) : Effect.forkIn(effect, scope)
