/**
 * A latch that opens once, after a known number of count-downs. It is forgiving: counting past zero does nothing.
 *
 * Pick `CountdownEvent` when a wrong count should be an error, and `WaitGroup` when the count is not known up front.
 *
 * @module
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { InProcess } from "./Checkpoint.ts"
import { FiberBackend } from "./internal/fibers/fiberBackend.ts"
import { checkCount, configure } from "./internal/input.ts"
import * as Members from "./internal/members/members.ts"
import { cancel, counterRules, lower } from "./internal/rules/counterRules.ts"
import type { Rules } from "./internal/rules/rules.ts"
import { Handle } from "./internal/core/handle.ts"
import type { Counting, CountingOptions } from "./Primitive.ts"

/**
 * Each checkpoint counts down once, when it settles. Taking a checkpoint is never refused. Once the latch is open its outcome is
 * final. `E` is the back end's error.
 */
export interface CountdownLatch<out E = never> extends Counting<never, E> {
  /** Takes one off the count. Does nothing at zero. */
  readonly countDown: Effect.Effect<void, E>
  /** Takes `count` off the count, stopping at zero. */
  readonly arrive: (count: number) => Effect.Effect<void, E>
  /** `countDown` for callbacks. */
  readonly countDownUnsafe: InProcess<E, () => void>
  /** `arrive` for callbacks. Throws a `RangeError` for a bad count. */
  readonly arriveUnsafe: InProcess<E, (count: number) => void>
}

/** @internal */
export const rules: Rules = { ...counterRules("CountdownLatch"), changes: { cancel, subtract: lower }, isFinal: true }

/** @internal */
export const fromHandle = <E>(handle: Handle<void, E>): CountdownLatch<E> =>
  Members.withIdentity({
    ...Members.counting(handle, Members.neverRefuses),
    countDown: Members.countDown(handle),
    arrive: Members.operation(handle, { member: "arrive", change: "subtract" }, Members.noAnswer),
    countDownUnsafe: handle.unsafe(Members.countDownUnsafe(handle)),
    arriveUnsafe: handle.unsafe(
      (count: number) => void handle.backend.apply("subtract", checkCount("CountdownLatch.arriveUnsafe", count))
    )
  })

/** `make` outside an Effect, for a module-level constant. Throws a `RangeError` for a bad count. */
export const makeUnsafe = (count: number, options?: CountingOptions): CountdownLatch =>
  fromHandle(new Handle(new FiberBackend<void>(configure(rules, options), checkCount("CountdownLatch.make", count))))

/** A latch that opens after `count` count-downs. A latch of 0 is open. */
export const make = (count: number, options?: CountingOptions): Effect.Effect<CountdownLatch> =>
  Effect.sync(() => makeUnsafe(count, options))

/** The service key. Declare your own key for a second latch. */
export const CountdownLatch: Context.Service<CountdownLatch, CountdownLatch> = /* @__PURE__ */ Context.Service(
  "effect-barriers/CountdownLatch"
)

/** Provides a new latch under the service key. */
export const layer = (count: number, options?: CountingOptions): Layer.Layer<CountdownLatch> =>
  Layer.effect(CountdownLatch, make(count, options))
