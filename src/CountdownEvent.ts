/**
 * A strict count: work can be added until the count reaches zero, and a wrong count is a typed error.
 *
 * Pick `WaitGroup` when reaching zero should not be final.
 *
 * @module
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { AlreadySet, SaturatedCounter, TooManySignals } from "./Errors.ts"
import { FiberBackend } from "./internal/fibers/fiberBackend.ts"
import { checkCount, configure } from "./internal/input.ts"
import * as Members from "./internal/members/members.ts"
import { addCheckpoint, cancel, counterRules, lower, raise, resetTo, restart } from "./internal/rules/counterRules.ts"
import type { Change, Rules, Verdict } from "./internal/rules/rules.ts"
import { Handle } from "./internal/core/handle.ts"
import type { Counting, CountingOptions } from "./Primitive.ts"

/**
 * The event is _set_ when its count is zero. Taking a checkpoint adds one to the count, and settling it takes one off,
 * unless the event is already set.
 *
 * A reset clears failures and a cancellation. Waiters stay parked across a reset to a count above zero, and
 * checkpoints from before a reset do not count after it. `E` is the back end's error.
 */
export interface CountdownEvent<out E = never> extends Counting<AlreadySet | SaturatedCounter, E> {
  /** Adds to the count. Refused at zero, also for a `count` of 0. */
  readonly add: (count: number) => Effect.Effect<void, AlreadySet | SaturatedCounter | E>
  /** `add(1)`. */
  readonly increment: Effect.Effect<void, AlreadySet | SaturatedCounter | E>
  /** Takes from the count. `true` if this call reached zero. Refused at zero, also for a `count` of 0. */
  readonly signal: (count: number) => Effect.Effect<boolean, AlreadySet | TooManySignals | E>
  /** `signal(1)`. */
  readonly decrement: Effect.Effect<boolean, AlreadySet | E>
  /** Returns to the initial count. */
  readonly reset: Effect.Effect<void, E>
  /** Makes `count` the initial count, and returns to it. */
  readonly resetToCount: (count: number) => Effect.Effect<void, E>
  /** Another name for `checkpoint`. */
  readonly guard: Counting<AlreadySet | SaturatedCounter, E>["checkpoint"]
}

// The count can neither rise from zero nor pass it.
const addRule: Change = (tally, config, amount) => (tally.count === 0 ? "ended" : raise(tally, config, amount))
const subtract: Change = (tally, config, amount) => {
  if (tally.count === 0) return "ended"
  return amount > tally.count ? "excess" : lower(tally, config, amount)
}

/** @internal */
export const rules: Rules = {
  ...counterRules("CountdownEvent"),
  changes: { add: addRule, subtract, cancel, restart, resetTo },
  issue: addCheckpoint(addRule)
}

/** @internal */
export const fromHandle = <E>(handle: Handle<void, E>): CountdownEvent<E> => {
  const source = { primitive: handle.config.title }
  const refuseAdding = (verdict: Verdict): Effect.Effect<never, AlreadySet | SaturatedCounter> =>
    verdict === "ended" ? new AlreadySet(source) : new SaturatedCounter(source)
  const reachedZero = (verdict: Verdict): Effect.Effect<boolean, AlreadySet> =>
    verdict === "ended" ? new AlreadySet(source) : Effect.succeed(verdict === "zero")

  const common = Members.counting(handle, refuseAdding)
  const add = Members.operation(handle, { member: "add", change: "add" }, (verdict) =>
    verdict === "ok" ? Effect.void : refuseAdding(verdict)
  )
  return Members.withIdentity({
    ...common,
    add,
    increment: add(1),
    signal: Members.operation(
      handle,
      { member: "signal", change: "subtract" },
      (verdict): Effect.Effect<boolean, AlreadySet | TooManySignals> =>
        verdict === "excess" ? new TooManySignals(source) : reachedZero(verdict)
    ),
    decrement: Members.operation(handle, { member: "decrement", change: "subtract" }, reachedZero)(1),
    reset: Members.plainOperation(handle, "restart", Members.noAnswer),
    resetToCount: Members.operation(handle, { member: "resetToCount", change: "resetTo" }, Members.noAnswer),
    guard: common.checkpoint
  })
}

/** `make` outside an Effect, for a module-level constant. Throws a `RangeError` for a bad count. */
export const makeUnsafe = (count: number, options?: CountingOptions): CountdownEvent =>
  fromHandle(new Handle(new FiberBackend<void>(configure(rules, options), checkCount("CountdownEvent.make", count))))

/** An event that is set after `count` signals. An event of 0 is set. */
export const make = (count: number, options?: CountingOptions): Effect.Effect<CountdownEvent> =>
  Effect.sync(() => makeUnsafe(count, options))

/** The service key. Declare your own key for a second event. */
export const CountdownEvent: Context.Service<CountdownEvent, CountdownEvent> = /* @__PURE__ */ Context.Service(
  "effect-barriers/CountdownEvent"
)

/** Provides a new event under the service key. */
export const layer = (count: number, options?: CountingOptions): Layer.Layer<CountdownEvent> =>
  Layer.effect(CountdownEvent, make(count, options))
