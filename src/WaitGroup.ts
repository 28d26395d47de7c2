/**
 * Fork any amount of work, then wait for all of it. A group is forgiving and can be used again.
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
import type { Core } from "./internal/core/core.ts"
import { FiberCounter } from "./internal/fiber/counter.ts"
import { checkCount, configure } from "./internal/input.ts"
import * as Members from "./internal/members/members.ts"
import { reportingOnce } from "./internal/members/reporting.ts"
import * as Changes from "./internal/rules/changes.ts"
import type { Rules } from "./internal/rules/tally.ts"
import type { Counting, CountingOptions } from "./Primitive.ts"

/**
 * A checkpoint increments now and decrements when it settles. Even a brief zero releases those already waiting. A wait
 * first lets the fibers that its caller has forked take their first step.
 *
 * A failure is kept until a `wait` or `waitFor` has reported it, or until `reset`. For another thread's or process's
 * handle it stands until that has had it too, or work is added after the report. `E` is the back end's error.
 */
export interface WaitGroup<out E = never> extends Counting<never, E> {
  /** Adds to the count. From zero, that re-arms the group. */
  readonly add: (count: number) => Effect.Effect<void, E>
  /** `add(1)`. */
  readonly increment: Effect.Effect<void, E>
  /** Takes one off the count. At zero it does nothing and leaves no debt. */
  readonly decrement: Effect.Effect<void, E>
  /** Another name for `decrement`. */
  readonly tick: Effect.Effect<void, E>
  /**
   * Sets the count, and clears failures and a cancellation. 0 releases the waiters, and above that they stay parked.
   * Checkpoints from before a reset do not count after it.
   */
  readonly reset: (count: number) => Effect.Effect<void, E>
  /** `increment` for callbacks. */
  readonly incrementUnsafe: InProcess<E, () => void>
  /** `decrement` for callbacks. */
  readonly decrementUnsafe: InProcess<E, () => void>
}

/** @internal */
export const rules: Rules = { kind: "WaitGroup", checkpoints: "added", counting: "forgiving" }

/** @internal */
export const fromCore = <E>(core: Core<void, E>): WaitGroup<E> => {
  const overflow = (): Effect.Effect<never> => Effect.die(Members.overflow(core))
  const shared = Members.counting(core, overflow)
  const add = Members.operation(core, "add", Changes.add, (verdict) => (verdict === "ok" ? Effect.void : overflow()))
  const decrement = Members.countDown(core)
  return Members.withIdentity({
    ...shared,
    ...reportingOnce(core, shared),
    add,
    increment: add(1),
    decrement,
    tick: decrement,
    reset: Members.operation(core, "reset", Changes.resetTo, Members.noAnswer),
    incrementUnsafe: core.unsafe(() => {
      if (core.apply(Changes.add, 1) !== "ok") throw Members.overflow(core)
    }),
    decrementUnsafe: core.unsafe(core.makeCountDown())
  })
}

/** `make` outside an Effect, for a module-level constant. Throws a `RangeError` for a bad count. */
export const makeUnsafe = (count: number = 0, options?: CountingOptions): WaitGroup =>
  fromCore(new FiberCounter(configure(rules, options), checkCount("WaitGroup.make", count)))

/** A group that starts at `count`. At 0, the default, a wait returns until work is added. */
export const make = (count: number = 0, options?: CountingOptions): Effect.Effect<WaitGroup> =>
  Effect.sync(() => makeUnsafe(count, options))

/** The service key. Declare your own key for a second group. */
export const WaitGroup: Context.Service<WaitGroup, WaitGroup> =
  /* @__PURE__ */ Context.Service("effect-barriers/WaitGroup")

/** Provides a new group under the service key. */
export const layer = (count: number = 0, options?: CountingOptions): Layer.Layer<WaitGroup> =>
  Layer.effect(WaitGroup, make(count, options))
