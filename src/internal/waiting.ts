/** `wait` and `waitFor`, for every primitive and back end. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { WaitTimeout } from "../Errors.ts"
import type { Waitable } from "../Primitive.ts"
import type { Core, Entry, WaitFailure } from "./core.ts"
import type { Seat } from "./gate.ts"
import { after, type AnyFiber, finishing, type Step } from "./step.ts"

/** Adds the span and the timing to a wait that suspends. */
const instrument = <A, E, E2>(core: Core<unknown, E>, parked: Effect.Effect<A, E2>): Effect.Effect<A, E2> => {
  const { kind, name } = core.config
  const traced =
    name === undefined
      ? parked
      : Effect.useSpan(`${kind}.wait`, { attributes: { name, remaining: core.tally.count } }, () => parked)
  if (core.observers === undefined) return traced
  core.notify()
  return Effect.clockWith((clock) => {
    const start = clock.monotonicTimeNanosUnsafe()
    return Effect.onExitPrimitive(traced, () => {
      const millis = Number(clock.monotonicTimeNanosUnsafe() - start) / 1e6
      core.observers?.forEach((observer) => observer.waited?.(millis))
      return undefined
    })
  })
}

/**
 * One wait. The exit handler is in place before `enter` runs, because a fiber can be interrupted between any two
 * operations and a seat that nobody gives up would count for ever.
 */
export const waitOnce = <A, E>(
  core: Core<unknown, E>,
  enter: (fiber: AnyFiber) => Entry<A, E>,
  fiber: AnyFiber,
  millis?: number
): Effect.Effect<A, WaitFailure | WaitTimeout | E> => {
  let seat: Seat<A, WaitFailure | E> | undefined
  return Effect.onExitPrimitive(
    Effect.suspend(() => {
      const entry = enter(fiber)
      if (!("leave" in entry)) return entry
      seat = entry
      if (millis === undefined) return instrument(core, entry.outcome)
      const timeOut = Effect.flatMap(core.overdue(), ({ pending, remaining }) => {
        const timeout = new WaitTimeout({ primitive: core.config.title, remaining, pending })
        const left = leave(core, entry, Cause.fail(timeout))
        if (left === true) seat = undefined
        return after(left, (gone): Effect.Effect<A, WaitFailure | WaitTimeout | E> => (gone ? timeout : entry.outcome))
      })
      return instrument(core, Effect.timeoutOrElse(entry.outcome, { duration: millis, orElse: () => timeOut }))
    }),
    (exit) => (exit._tag === "Success" || seat === undefined ? undefined : finishing(leave(core, seat, exit.cause)))
  )
}

const leave = <A, E>(
  core: Core<unknown, E>,
  seat: Seat<A, unknown>,
  cause: Cause.Cause<unknown>
): Step<boolean, never> => {
  const left = seat.leave(cause)
  core.interestChanged()
  core.notify()
  return left
}

export const waitable = <A, E>(core: Core<unknown, E>, enter: (fiber: AnyFiber) => Entry<A, E>): Waitable<A, E> => ({
  // Without a limit there is no timeout.
  wait: Effect.withFiber((fiber) => waitOnce(core, enter, fiber) as Effect.Effect<A, WaitFailure | E>),
  waitFor: (duration) => Effect.withFiber((fiber) => waitOnce(core, enter, fiber, Duration.toMillis(duration)))
})

/**
 * Lets fibers that the caller has already forked take their first step, so that the wait sees the checkpoints they
 * take. They are ahead of the caller on its dispatcher. The pause counts towards the time limit.
 */
export const afterFirstSteps = <A, E>({ wait, waitFor }: Waitable<A, E>): Waitable<A, E> => ({
  wait: Effect.andThen(Effect.yieldNow, wait),
  waitFor: (duration) =>
    Effect.clockWith((clock) => {
      const deadline = clock.currentTimeMillisUnsafe() + Duration.toMillis(duration)
      return Effect.flatMap(Effect.yieldNow, () => waitFor(deadline - clock.currentTimeMillisUnsafe()))
    })
})
