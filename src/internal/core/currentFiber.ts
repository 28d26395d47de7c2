import type * as Effect from "effect/Effect"
import * as Effectable from "effect/Effectable"
import type * as Fiber from "effect/Fiber"

export type AnyFiber = Fiber.Fiber<unknown, unknown>

interface OnFiber {
  run: (fiber: AnyFiber) => Effect.Effect<unknown, unknown, unknown>
}

// A constructor function, because a class cannot be given the prototype that Effect makes.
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
 * cannot specialize, and that would be a fifth of the cost of a `track`.
 */
export const onFiber = <A, E, R>(run: (fiber: AnyFiber) => Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  new (OnFiber as unknown as new (run: OnFiber["run"]) => Effect.Effect<A, E, R>)(run)
