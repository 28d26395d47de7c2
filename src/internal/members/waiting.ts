/** `wait` and `waitFor`, for every primitive and back end. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Effectable from "effect/Effectable"
import { WaitTimeout } from "../../Errors.ts"
import type { Waitable } from "../../Primitive.ts"
import { checkDuration } from "../input.ts"
import { type AnyFiber, onFiber } from "../core/currentFiber.ts"
import { after, type SyncOrEffect, finishing } from "../core/syncOrEffect.ts"
import { isWaiter, type WaitFailure, type Waiting } from "../core/backend.ts"
import type { Waiter } from "../core/gate.ts"
import type { Handle } from "../core/handle.ts"
import { raised } from "../core/outcome.ts"

/** Wraps a wait that suspends: in a span if the primitive has a name, and in a timing if the handle has observers. */
const instrument = <A, E, E2>(handle: Handle<unknown, E>, suspended: Effect.Effect<A, E2>): Effect.Effect<A, E2> => {
  const { name, rules } = handle.config
  let traced = suspended
  if (name !== undefined) {
    const attributes = { name, remaining: handle.backend.tally.count }
    traced = Effect.useSpan(`${rules.kind}.wait`, { attributes }, () => suspended)
  }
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

/** Begins a wait, as `Backend.enter` does. */
type Enter<A, E> = (fiber: AnyFiber) => Waiting<A, E>
/** The result of a wait that may have a time limit. */
type Limited<A, E> = Effect.Effect<A, WaitFailure | WaitTimeout | E>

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

  /** This wait with its exit handler. Effect calls `asEffect` when it runs a `Wait`. */
  guarded(): Limited<A, E> {
    return Effect.onExitPrimitive(this, (exit) =>
      exit._tag === "Success" ? undefined : finishing(this.#leave(exit.cause))
    )
  }

  asEffect(): Limited<A, E> {
    const handle = this.#handle
    // A stall warning has no caller of its own, so it uses the clock and the logger of the latest waiter.
    handle.stallWarning.context = this.#fiber.context
    const waiting = this.#enter(this.#fiber)
    if (!isWaiter(waiting)) return waiting
    this.#waiter = waiting
    const { outcome } = waiting
    handle.changed()
    if (this.#millis === undefined) return instrument(handle, outcome)
    const limited = Effect.timeoutOrElse(outcome, { duration: this.#millis, orElse: () => this.#timeOut(outcome) })
    return instrument(handle, limited)
  }

  /** Fails with `WaitTimeout`, unless the outcome turns out to be decided already. */
  #timeOut(outcome: Limited<A, E>): Limited<A, E> {
    const { backend, config } = this.#handle
    const details = Effect.zipWith(
      this.#handle.snapshot(),
      backend.report(),
      ({ pending, remaining }, { failures }) => ({
        failures,
        pending,
        remaining
      })
    )
    const withoutStore = { failures: [], pending: [], remaining: backend.tally.count }
    return Effect.flatMap(this.#handle.promptly(details, withoutStore), (fields) => {
      const timeout = new WaitTimeout({ primitive: config.title, ...fields })
      raised.set(timeout, { by: backend.identity })
      const leaving = this.#leave(Cause.fail(timeout))
      return after(leaving, (hasLeft): Limited<A, E> => (hasLeft ? timeout : outcome))
    })
  }

  /** Stops waiting, and tells the handle. `false` if there is no waiter, or its outcome is already decided. */
  #leave(cause: Cause.Cause<unknown>): SyncOrEffect<boolean, never> {
    const left = this.#waiter?.leave(cause) ?? false
    // After a timeout the exit handler calls `#leave` again. A gate's `Waiter` is shared by several fibers, so a second
    // `leave` would count another fiber out. Only a store answers with an Effect, and its waiter ignores a second call.
    if (left === true) this.#waiter = undefined
    this.#handle.backend.interestChanged()
    this.#handle.changed()
    return left
  }
}

/**
 * Makes `wait` and `waitFor` from `enter`. `passes` returns `true` when `enter` is sure not to suspend, and `wait` then
 * needs no exit handler.
 */
export const waitable = <A, E>(
  handle: Handle<unknown, E>,
  enter: Enter<A, E>,
  passes?: () => boolean
): Waitable<A, E> => ({
  wait: onFiber((fiber) => {
    const waiting = passes?.() ? enter(fiber) : new Wait(handle, enter, fiber, undefined).guarded()
    // The cast is safe: `enter` returns no `Waiter` when `passes` is true, and a wait with no limit cannot time out.
    return waiting as Waitable<A, E>["wait"]
  }),
  waitFor: (duration) =>
    Effect.withFiber((fiber) => {
      const millis = checkDuration("waitFor: the limit", duration)
      return new Wait(handle, enter, fiber, millis).guarded()
    })
})

/**
 * Pauses before each wait, so that fibers that the caller has already forked take their first step, and the wait sees
 * the checkpoints that they take. One yield is enough, because they were scheduled first. The pause counts towards the
 * time limit.
 */
export const afterFirstSteps = <A, E>({ wait, waitFor }: Waitable<A, E>): Waitable<A, E> => ({
  wait: Effect.andThen(Effect.yieldNow, wait),
  waitFor: (duration) =>
    Effect.clockWith((clock) => {
      const deadline = clock.currentTimeMillisUnsafe() + checkDuration("waitFor: the limit", duration)
      return Effect.flatMap(Effect.yieldNow, () => waitFor(deadline - clock.currentTimeMillisUnsafe()))
    })
})
