/**
 * Runs a cycle's action once for each generation that has tripped, in order and one at a time. The action has a fiber
 * of its own, because a generation can trip when a party leaves, or arrives without waiting.
 */
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { WaitFailure } from "../core/core.ts"
import { List } from "../core/list.ts"
import { callerOf } from "../core/nesting.ts"
import type { AnyFiber } from "../core/step.ts"
import { defer, interruptAll } from "../core/trampoline.ts"
import { checkEffect } from "../input.ts"
import { SelfWait, selfWaitError } from "./selfWait.ts"

/** A generation that has tripped and awaits its action. */
export interface Turn {
  previous: Turn | undefined
  next: Turn | undefined
  readonly generation: number
  /** The party that arrived last, and its context. */
  readonly fiber: AnyFiber
  readonly context: Context.Context<never>
  /** Lets its parties go, or fails them. */
  readonly end: (failure?: Effect.Effect<never, WaitFailure>) => void
}

/** Binds an action to the services of the fiber that makes the primitive. */
export const withServices = <R>(
  action: Effect.Effect<unknown, unknown, R> | undefined
): Effect.Effect<Effect.Effect<unknown, unknown> | undefined, never, R> =>
  Effect.map(Effect.context<R>(), (context) =>
    action === undefined ? undefined : Effect.provideContext(checkEffect("action", action), context)
  )

export class Actions extends List<Turn> {
  /** The action's fiber. It stays set after an interruption until the fiber has exited, so actions never overlap. */
  running: AnyFiber | undefined
  readonly #action: Effect.Effect<unknown, unknown>
  readonly #onFailure: (cause: Cause.Cause<unknown>) => void
  #busy = false
  #selfWait: SelfWait | undefined

  constructor(action: Effect.Effect<unknown, unknown>, onFailure: (cause: Cause.Cause<unknown>) => void) {
    super()
    this.#action = action
    this.#onFailure = onFailure
  }

  add(turn: Turn): void {
    this.append(turn)
    this.#advance()
  }

  /** Throws if the fiber is the action's, and breaks the cycle later if the action turns out to await it. */
  checkWaiter(fiber: AnyFiber): void {
    if (this.#selfWait?.action !== callerOf(fiber)) return this.#selfWait?.waits(fiber)
    throw selfWaitError()
  }

  abort(failure: Effect.Effect<never, WaitFailure>): void {
    for (const turn of this.select(() => true)) {
      this.remove(turn)
      turn.end(failure)
    }
    if (this.running !== undefined) interruptAll([this.running])
  }

  #advance(): void {
    const turn = this.first
    if (this.#busy || turn === undefined) return
    this.#busy = true
    const job = { next: undefined, run: () => (this.#start(turn), 1) }
    defer(turn.fiber, job, job)
  }

  #start(turn: Turn): void {
    // The fiber is recorded from inside, because the action's first step can already abort it.
    const action = Effect.withFiber((fiber) => {
      this.running = fiber
      this.#selfWait = new SelfWait(() => this.first === turn && this.#onFailure(Cause.die(selfWaitError())))
      return this.first === turn ? Effect.withSupervisor(this.#action, this.#selfWait) : Effect.void
    })
    Effect.runForkWith(turn.context)(action).addObserver((exit) => {
      this.running = this.#selfWait = undefined
      this.#busy = false
      if (this.first === turn) {
        if (exit._tag === "Failure") return this.#onFailure(exit.cause)
        this.remove(turn)
        turn.end()
      }
      this.#advance()
    })
  }
}
