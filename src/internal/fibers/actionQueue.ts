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

/** A party's fiber, and the context that it had when it arrived. A fiber that has ended has no context any more. */
export interface Arrival {
  readonly fiber: AnyFiber
  readonly context: Context.Context<never>
}

/** A generation that has tripped and awaits its action. */
interface Tripped {
  previous: Tripped | undefined
  next: Tripped | undefined
  readonly generation: number
  /** The action runs in this party's context. */
  readonly lastArrival: Arrival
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
  /** From when an action is scheduled until its fiber has exited. */
  #isBusy = false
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
    if (this.#isBusy || tripped === undefined) return
    this.#isBusy = true
    const run = (): number => {
      this.#start(tripped)
      return 1
    }
    const wakeUp = { next: undefined, run }
    defer(tripped.lastArrival.fiber, wakeUp, wakeUp)
  }

  #start(tripped: Tripped): void {
    // `abort` takes the generation out of the queue, and can come at any time.
    const isAborted = (): boolean => this.first !== tripped
    const onSelfWait = (): void => {
      if (!isAborted()) this.#onFailure(Cause.die(selfWaitError()))
    }
    // The fiber is recorded from inside, because the action's first step can already abort it.
    const action = Effect.withFiber((fiber) => {
      this.running = fiber
      this.#selfWait = watchSelfWait(onSelfWait)
      return isAborted() ? Effect.void : Effect.withSupervisor(this.#action, this.#selfWait)
    })
    const fiber = Effect.runForkWith(tripped.lastArrival.context)(action)
    fiber.addObserver((exit) => {
      this.running = undefined
      this.#selfWait = undefined
      this.#isBusy = false
      if (!isAborted()) {
        if (exit._tag === "Failure") return this.#onFailure(exit.cause)
        this.remove(tripped)
        tripped.end()
      }
      this.#advance()
    })
  }
}
