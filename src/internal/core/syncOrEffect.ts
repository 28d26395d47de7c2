import * as Effect from "effect/Effect"
import * as Effectable from "effect/Effectable"
import type * as Fiber from "effect/Fiber"

export type AnyFiber = Fiber.Fiber<unknown, unknown>

/**
 * A back end's answer: at once in process, or an Effect that awaits the store's reply. Either way the work has
 * already begun, so a caller that cannot wait may drop the answer.
 */
export type Answer<A extends string | boolean, E> = A | Effect.Effect<A, E>

export const after = <A extends string | boolean, E, B, E2, R>(
  answer: Answer<A, E>,
  next: (value: A) => Effect.Effect<B, E2, R>
): Effect.Effect<B, E | E2, R> => (typeof answer === "object" ? Effect.flatMap(answer, next) : next(answer))

/** The answer as the result of an `onExitPrimitive` handler. */
export const finishing = <E>(answer: Answer<boolean, E>): Effect.Effect<void, E> | undefined =>
  typeof answer === "object" ? answer : undefined

interface OnFiber {
  run: (fiber: AnyFiber) => Effect.Effect<unknown, unknown, unknown>
}

function OnFiber(this: OnFiber, run: OnFiber["run"]): void {
  this.run = run
}
OnFiber.prototype = Effectable.Prototype<OnFiber & Effect.Effect<unknown, unknown, unknown>>({
  label: "effect-barriers",
  evaluate(fiber) {
    return this.run(fiber)
  }
})

/**
 * `Effect.withFiber` for effects that are built on every call. Effect's own primitives share one constructor, which V8
 * cannot specialize, and that was a fifth of the cost of a `track`.
 */
export const onFiber = <A, E, R>(run: (fiber: AnyFiber) => Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  new (OnFiber as unknown as new (run: OnFiber["run"]) => Effect.Effect<A, E, R>)(run)
