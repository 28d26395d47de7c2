/**
 * Runs a barrier's action once for each generation that has tripped, in order and one at a time. The action has a fiber
 * of its own, because a generation can trip when a party leaves, or arrives without waiting.
 */
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { WaitFailure } from "../core/backend.ts"
import { List } from "../core/list.ts"
import { callerOf } from "../core/nesting.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import { defer, interruptAll } from "../core/scheduling.ts"
import { checkEffect } from "../input.ts"
import { type SelfWait, selfWaitError, watchSelfWait } from "./selfWait.ts"

/** Lets the parties go, or fails them. */
export type OnEnd = (failure?: Effect.Effect<never, WaitFailure>) => void

/** A generation that has tripped and awaits its action. */
interface Tripped {
  previous: Tripped | undefined
  next: Tripped | undefined
  readonly generation: number
  /** The party that arrived last, and its context. */
  readonly fiber: AnyFiber
  readonly context: Context.Context<never>
  readonly end: OnEnd
}

/** Binds an action to the services of the fiber that makes the primitive. */
export const withServices = <R>(
  action: Effect.Effect<unknown, unknown, R> | undefined
): Effect.Effect<Effect.Effect<unknown, unknown> | undefined, never, R> =>
  Effect.map(Effect.context<R>(), (context) =>
    action === undefined ? undefined : Effect.provideContext(checkEffect("action", action), context)
  )

export class ActionQueue extends List<Tripped> {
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

  add(tripped: Tripped): void {
    this.append(tripped)
    this.#advance()
  }

  /** Throws if the fiber is the action's, and breaks the barrier later if the action turns out to await it. */
  checkWaiter(fiber: AnyFiber): void {
    if (this.#selfWait?.action === callerOf(fiber)) throw selfWaitError()
    this.#selfWait?.waiters.add(fiber)
  }

  abort(failure: Effect.Effect<never, WaitFailure>): void {
    for (const tripped of this.select(() => true)) {
      this.remove(tripped)
      tripped.end(failure)
    }
    if (this.running !== undefined) interruptAll([this.running])
  }

  #advance(): void {
    const tripped = this.first
    if (this.#busy || tripped === undefined) return
    this.#busy = true
    const wakeUp = { next: undefined, run: () => (this.#start(tripped), 1) }
    defer(tripped.fiber, wakeUp, wakeUp)
  }

  #start(tripped: Tripped): void {
    // The fiber is recorded from inside, because the action's first step can already abort it.
    const action = Effect.withFiber((fiber) => {
      this.running = fiber
      this.#selfWait = watchSelfWait(() => this.first === tripped && this.#onFailure(Cause.die(selfWaitError())))
      return this.first === tripped ? Effect.withSupervisor(this.#action, this.#selfWait) : Effect.void
    })
    Effect.runForkWith(tripped.context)(action).addObserver((exit) => {
      this.running = this.#selfWait = undefined
      this.#busy = false
      if (this.first === tripped) {
        if (exit._tag === "Failure") return this.#onFailure(exit.cause)
        this.remove(tripped)
        tripped.end()
      }
      this.#advance()
    })
  }
}
