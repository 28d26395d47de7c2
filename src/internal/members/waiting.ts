/** `wait` and `waitFor`, for every primitive and back end. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Effectable from "effect/Effectable"
import { WaitTimeout } from "../../Errors.ts"
import type { Waitable } from "../../Primitive.ts"
import { checkDuration } from "../input.ts"
import { type AnyFiber, onFiber } from "../core/currentFiber.ts"
import { after, type SyncOrEffect, finishing } from "../core/syncOrEffect.ts"
import type { WaitFailure, Waiting } from "../core/backend.ts"
import type { Waiter } from "../core/gate.ts"
import type { Handle } from "../core/handle.ts"
import { raised } from "../core/outcome.ts"

/** Adds the span and the timing to a wait that suspends. */
const instrument = <A, E, E2>(handle: Handle<unknown, E>, suspended: Effect.Effect<A, E2>): Effect.Effect<A, E2> => {
  const { name, rules } = handle.config
  const attributes = name !== undefined && { name, remaining: handle.backend.tally.count }
  const traced = attributes ? Effect.useSpan(`${rules.kind}.wait`, { attributes }, () => suspended) : suspended
  if (handle.observers === undefined) return traced
  return Effect.clockWith((clock) => {
    const start = clock.monotonicTimeNanosUnsafe()
    return Effect.onExitPrimitive(traced, () => {
      const millis = Number(clock.monotonicTimeNanosUnsafe() - start) / 1e6
      handle.observers?.forEach((observer) => observer.waited?.(millis))
      return undefined
    })
  })
}

type Enter<A, E> = (fiber: AnyFiber) => Waiting<A, E>
type Limited<A, E> = Effect.Effect<A, WaitFailure | WaitTimeout | E>

/** The `in` operator is slower. */
const isWaiter = <A, E>(waiting: Waiting<A, E>): waiting is Waiter<A, WaitFailure | E> =>
  (waiting as Partial<Waiter<A, E>>).leave !== undefined

/**
 * One wait. Its exit handler is in place before it enters, because a fiber can be interrupted between any two
 * operations, and a waiter that never leaves would count for ever.
 */
class Wait<A, E> extends Effectable.Class<A, WaitFailure | WaitTimeout | E> {
  readonly #handle: Handle<unknown, E>
  readonly #enter: Enter<A, E>
  readonly #fiber: AnyFiber
  readonly #millis: number | undefined
  #waiter: Waiter<A, WaitFailure | E> | undefined

  constructor(handle: Handle<unknown, E>, enter: Enter<A, E>, fiber: AnyFiber, millis: number | undefined) {
    super()
    this.#handle = handle
    this.#enter = enter
    this.#fiber = fiber
    this.#millis = millis
  }

  guarded(): Limited<A, E> {
    return Effect.onExitPrimitive(this, (exit) =>
      exit._tag === "Success" ? undefined : finishing(this.#leave(exit.cause))
    )
  }

  asEffect(): Limited<A, E> {
    const handle = this.#handle
    handle.stallWarning.context = this.#fiber.context
    const waiting = this.#enter(this.#fiber)
    if (!isWaiter(waiting)) return waiting
    const { outcome } = (this.#waiter = waiting)
    handle.changed()
    if (this.#millis === undefined) return instrument(handle, outcome)
    return instrument(
      handle,
      Effect.timeoutOrElse(outcome, { duration: this.#millis, orElse: () => this.#timeOut(outcome) })
    )
  }

  #timeOut(outcome: Limited<A, E>): Limited<A, E> {
    const { backend, config } = this.#handle
    const look = Effect.zipWith(this.#handle.snapshot(), backend.report(), ({ pending, remaining }, { failures }) => ({
      failures,
      pending,
      remaining
    }))
    const unknown = { failures: [], pending: [], remaining: backend.tally.count }
    return Effect.flatMap(this.#handle.promptly(look, unknown), (fields) => {
      const timeout = new WaitTimeout({ primitive: config.title, ...fields })
      raised.set(timeout, { by: backend.identity })
      return after(this.#leave(Cause.fail(timeout)), (left): Limited<A, E> => (left ? timeout : outcome))
    })
  }

  #leave(cause: Cause.Cause<unknown>): SyncOrEffect<boolean, never> {
    const left = this.#waiter?.leave(cause) ?? false
    if (left === true) this.#waiter = undefined
    this.#handle.backend.interestChanged()
    this.#handle.changed()
    return left
  }
}

/** `passes` says that `enter` is sure not to suspend, which saves the wait its exit handler. */
export const waitable = <A, E>(
  handle: Handle<unknown, E>,
  enter: Enter<A, E>,
  passes?: () => boolean
): Waitable<A, E> => ({
  // Without a limit there is no timeout.
  wait: onFiber(
    (fiber) =>
      (passes?.() ? enter(fiber) : new Wait(handle, enter, fiber, undefined).guarded()) as Waitable<A, E>["wait"]
  ),
  waitFor: (duration) =>
    Effect.withFiber((fiber) => new Wait(handle, enter, fiber, checkDuration("waitFor: the limit", duration)).guarded())
})

/**
 * Lets fibers that the caller has already forked take their first step, so that the wait sees the checkpoints they
 * take. They are ahead of the caller on its dispatcher. The pause counts towards the time limit.
 */
export const afterFirstSteps = <A, E>({ wait, waitFor }: Waitable<A, E>): Waitable<A, E> => ({
  wait: Effect.andThen(Effect.yieldNow, wait),
  waitFor: (duration) =>
    Effect.clockWith((clock) => {
      const deadline = clock.currentTimeMillisUnsafe() + checkDuration("waitFor: the limit", duration)
      return Effect.flatMap(Effect.yieldNow, () => waitFor(deadline - clock.currentTimeMillisUnsafe()))
    })
})
