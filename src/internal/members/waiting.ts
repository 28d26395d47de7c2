/** `wait` and `waitFor`, for every primitive and back end. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Effectable from "effect/Effectable"
import { WaitTimeout } from "../../Errors.ts"
import type { Waitable } from "../../Primitive.ts"
import type { Core, Entry, WaitFailure } from "../core/core.ts"
import type { Seat } from "../core/gate.ts"
import { after, type AnyFiber, finishing, onFiber, type Step } from "../core/step.ts"
import { raisedBy } from "../core/warnings.ts"
import { checkDuration } from "../input.ts"

/** Adds the span and the timing to a wait that suspends. */
const instrument = <A, E, E2>(core: Core<unknown, E>, parked: Effect.Effect<A, E2>): Effect.Effect<A, E2> => {
  const { kind, name } = core.config
  const traced =
    name === undefined
      ? parked
      : Effect.useSpan(`${kind}.wait`, { attributes: { name, remaining: core.tally.count } }, () => parked)
  if (core.observers === undefined) return traced
  return Effect.clockWith((clock) => {
    const start = clock.monotonicTimeNanosUnsafe()
    return Effect.onExitPrimitive(traced, () => {
      const millis = Number(clock.monotonicTimeNanosUnsafe() - start) / 1e6
      core.observers?.forEach((observer) => observer.waited?.(millis))
      return undefined
    })
  })
}

export type Enter<A, E> = (fiber: AnyFiber) => Entry<A, E>

/**
 * One wait. Its exit handler is in place before it enters, because a fiber can be interrupted between any two
 * operations, and a seat that nobody gives up would count for ever.
 */
class Wait<A, E> extends Effectable.Class<A, WaitFailure | WaitTimeout | E> {
  readonly #core: Core<unknown, E>
  readonly #enter: Enter<A, E>
  readonly #fiber: AnyFiber
  readonly #millis: number | undefined
  #seat: Seat<A, WaitFailure | E> | undefined

  constructor(core: Core<unknown, E>, enter: Enter<A, E>, fiber: AnyFiber, millis: number | undefined) {
    super()
    this.#core = core
    this.#enter = enter
    this.#fiber = fiber
    this.#millis = millis
  }

  guarded(): Effect.Effect<A, WaitFailure | WaitTimeout | E> {
    return Effect.onExitPrimitive(this, (exit) =>
      exit._tag === "Success" ? undefined : finishing(this.#leave(exit.cause))
    )
  }

  asEffect(): Effect.Effect<A, WaitFailure | WaitTimeout | E> {
    const entry = this.#enter(this.#fiber)
    if (!("leave" in entry)) return entry
    this.#seat = entry
    this.#core.stall.context = this.#fiber.context
    this.#core.notify()
    return instrument(
      this.#core,
      this.#millis === undefined ? entry.outcome : this.#limited(entry.outcome, this.#millis)
    )
  }

  #limited(
    outcome: Effect.Effect<A, WaitFailure | E>,
    duration: number
  ): Effect.Effect<A, WaitFailure | WaitTimeout | E> {
    const core = this.#core
    const look = Effect.zipWith(core.snapshot(), core.report(), ({ pending, remaining }, { failures }) => ({
      failures,
      pending,
      remaining
    }))
    const overdue = core.promptly(look, () =>
      Effect.succeed({ failures: [], pending: [], remaining: core.tally.count })
    )
    const timeOut = Effect.flatMap(overdue, (fields) => {
      const timeout = new WaitTimeout({ primitive: core.config.title, ...fields })
      raisedBy.set(timeout, core.identity)
      return after(this.#leave(Cause.fail(timeout)), (left): Effect.Effect<A, WaitFailure | WaitTimeout | E> =>
        left ? timeout : outcome
      )
    })
    return Effect.timeoutOrElse(outcome, { duration, orElse: () => timeOut })
  }

  #leave(cause: Cause.Cause<unknown>): Step<boolean, never> {
    const left = this.#seat?.leave(cause) ?? false
    if (left === true) this.#seat = undefined
    this.#core.interestChanged()
    this.#core.notify()
    return left
  }
}

export const waitable = <A, E>(core: Core<unknown, E>, enter: Enter<A, E>): Waitable<A, E> => ({
  // Without a limit there is no timeout.
  wait: onFiber(
    (fiber) =>
      (core.passes ? enter(fiber) : new Wait(core, enter, fiber, undefined).guarded()) as Effect.Effect<
        A,
        WaitFailure | E
      >
  ),
  waitFor: (duration) =>
    Effect.withFiber((fiber) => new Wait(core, enter, fiber, checkDuration("waitFor: the limit", duration)).guarded())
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
