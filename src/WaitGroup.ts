/**
 * Fork any amount of work, then wait for all of it. A group can be used again, even after a failure.
 *
 * Pick `PoolBarrier` when the amount is known and a shortfall is a bug, and `ShutdownBarrier` when late work must be
 * refused.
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
import { reportingOnce } from "./internal/members/reporting.ts"
import { addCheckpoint, cancel, counterRules, lower, raise, resetTo } from "./internal/rules/counterRules.ts"
import type { Change, Rules } from "./internal/rules/rules.ts"
import { broken, notHalted } from "./internal/rules/tally.ts"
import { Handle } from "./internal/core/handle.ts"
import type { Counting, CountingOptions } from "./Primitive.ts"

/**
 * A checkpoint adds one to the count when it is taken, and takes one off when it settles. Even a brief zero releases
 * those already waiting. A wait first lets the fibers that its caller has forked take their first step.
 *
 * A failure stays until a `wait` or `waitFor` has reported it, or until `reset`. If the group is shared, each thread or
 * process gets the failure once. Once any of them has had the failure, adding work clears it for all. `E` is the back
 * end's error.
 */
export interface WaitGroup<out E = never> extends Counting<never, E> {
  /** Adds to the count. If the count was zero, later waits suspend again. */
  readonly add: (count: number) => Effect.Effect<void, E>
  /** `add(1)`. */
  readonly increment: Effect.Effect<void, E>
  /** Takes one off the count. At zero it does nothing: the count never goes negative. */
  readonly decrement: Effect.Effect<void, E>
  /** Another name for `decrement`. */
  readonly tick: Effect.Effect<void, E>
  /**
   * Sets the count, and clears failures and a cancellation. A count of 0 releases the waiters. With a higher count they
   * go on waiting. Checkpoints from before a reset do not count after it.
   */
  readonly reset: (count: number) => Effect.Effect<void, E>
  /** `increment` for callbacks. */
  readonly incrementUnsafe: InProcess<E, () => void>
  /** `decrement` for callbacks. */
  readonly decrementUnsafe: InProcess<E, () => void>
}

/** New work begins a new use of the group, so the failures that were reported no longer stand for any handle. */
const addRule: Change = (tally, config, amount) => {
  const verdict = raise(tally, config, amount)
  // The kept failures are those numbered above `kept` and up to `cleared`, so this leaves none.
  if (verdict === "ok" && amount > 0) tally.kept = tally.cleared
  return verdict
}

/** A waiter has received the failures up to the number `upTo`. A group that is broken stays failed until a reset. */
const clearFailures: Change = (tally, _config, upTo) => {
  if (tally.halt !== broken) tally.cleared = Math.max(tally.cleared, upTo)
  return "ok"
}

/** @internal */
export const rules: Rules = {
  ...counterRules("WaitGroup"),
  // No outcome is final, so even a late failure still stands for the next wait.
  takesFailures: (tally) => tally.halt === notHalted,
  changes: { add: addRule, subtract: lower, cancel, resetTo, clearFailures },
  issue: addCheckpoint(addRule),
  excusesStopped: (config) => config.onFailure === "failFast"
}

/** @internal */
export const fromHandle = <E>(handle: Handle<void, E>): WaitGroup<E> => {
  const tooHigh = (): Error => new RangeError(`${handle.config.title}: the count would pass Number.MAX_SAFE_INTEGER`)
  const overflow = (): Effect.Effect<never> => Effect.die(tooHigh())
  const common = Members.counting(handle, overflow)
  const add = Members.operation(handle, { member: "add", change: "add" }, (verdict) =>
    verdict === "ok" ? Effect.void : overflow()
  )
  const decrement = Members.countDown(handle)
  return Members.withIdentity({
    ...common,
    ...reportingOnce(handle, common),
    add,
    increment: add(1),
    decrement,
    tick: decrement,
    reset: Members.operation(handle, { member: "reset", change: "resetTo" }, Members.noAnswer),
    incrementUnsafe: handle.unsafe(() => {
      if (handle.backend.apply("add", 1) !== "ok") throw tooHigh()
    }),
    decrementUnsafe: handle.unsafe(Members.countDownUnsafe(handle))
  })
}

/** `make` outside an Effect, for a module-level constant. Throws a `RangeError` for a bad count. */
export const makeUnsafe = (count: number = 0, options?: CountingOptions): WaitGroup =>
  fromHandle(new Handle(new FiberBackend<void>(configure(rules, options), checkCount("WaitGroup.make", count))))

/** A group that starts at `count`. While the count is 0, which is the default, a wait returns at once. */
export const make = (count: number = 0, options?: CountingOptions): Effect.Effect<WaitGroup> =>
  Effect.sync(() => makeUnsafe(count, options))

/** The service key. Declare your own key for a second group. */
export const WaitGroup: Context.Service<WaitGroup, WaitGroup> =
  /* @__PURE__ */ Context.Service("effect-barriers/WaitGroup")

/** Provides a new group under the service key. */
export const layer = (count: number = 0, options?: CountingOptions): Layer.Layer<WaitGroup> =>
  Layer.effect(WaitGroup, make(count, options))
