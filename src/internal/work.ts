/** The four ways to put work under a checkpoint, for every primitive and back end. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import type * as Checkpoint from "../Checkpoint.ts"
import type { Verdict } from "./changes.ts"
import type { Core } from "./core.ts"
import { bindToFiber, bindToScope } from "./custody.ts"
import { checkText } from "./input.ts"
import { after, type AnyFiber } from "./step.ts"
import { stopsForks } from "./tally.ts"
import { Ticket } from "./ticket.ts"
import { interruptAll } from "./trampoline.ts"

/** Turns a refusing verdict into the primitive's own error. */
export type Refuse<Refusal> = (verdict: Verdict) => Effect.Effect<never, Refusal>

type Options = Checkpoint.Options | undefined

export class Work<Refusal, E> {
  readonly #core: Core<unknown, E>
  readonly #refuse: Refuse<Refusal>

  constructor(core: Core<unknown, E>, refuse: Refuse<Refusal>) {
    this.#core = core
    this.#refuse = refuse
  }

  #ticket(fiber: AnyFiber, options: Options): Ticket<E> {
    return new Ticket(this.#core, checkText("label", options?.label), fiber.getRef(Clock.Clock))
  }

  /** Nothing can interrupt the caller between taking the ticket and `keep`, which finds it an owner. */
  #take<A, R>(
    options: Options,
    keep: (ticket: Ticket<E>, fiber: AnyFiber) => Effect.Effect<A, never, R>
  ): Effect.Effect<A, Refusal | E, R> {
    return Effect.uninterruptible(
      Effect.withFiber((fiber) => {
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
        return Effect.as(bindToScope(ticket, scope), ticket)
      })
    )
  }

  track<A, E2, R>(effect: Effect.Effect<A, E2, R>, options: Options): Effect.Effect<A, E2 | Refusal | E, R> {
    const core = this.#core
    return Effect.withFiber((fiber) => {
      const ticket = this.#ticket(fiber, options)
      // The handler goes on first, and does nothing for a ticket that was never issued.
      return Effect.onExitPrimitive(
        Effect.suspend(() =>
          after(core.issue(ticket), (verdict): Effect.Effect<A, E2 | Refusal | E, R> =>
            verdict === "ok" ? core.guard(ticket, effect) : this.#refuse(verdict)
          )
        ),
        (exit) => ticket.settleFrom(exit)
      )
    })
  }

  /** `start` forks the work. A fiber interrupted before its first step runs no finalizer, so its exit is observed. */
  fork<A, E2, R>(
    options: Options,
    start: (ticket: Ticket<E>) => Effect.Effect<Fiber.Fiber<A, E2>, never, R>
  ): Effect.Effect<Fiber.Fiber<A, E2>, Refusal | E, R> {
    const core = this.#core
    return this.#take(options, (ticket) =>
      Effect.map(start(ticket), (fiber) => {
        ticket.fiber = fiber
        fiber.addObserver((exit) => void ticket.settleFrom(exit))
        core.interestChanged()
        if (ticket.fiber !== undefined && stopsForks(core.tally, core.config)) interruptAll([ticket.dismiss()])
        return fiber
      })
    )
  }
}

export const forkWhere = <A, E, R>(
  effect: Effect.Effect<A, E, R>,
  scope: Scope.Scope | undefined
): Effect.Effect<Fiber.Fiber<A, E>, never, R> =>
  scope === undefined ? Effect.forkChild(effect) : Effect.forkIn(effect, scope)
