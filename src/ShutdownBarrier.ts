/**
 * Graceful shutdown: take work for as long as the service runs, then wait for all of it and refuse the rest.
 *
 * @module
 */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type * as Checkpoint from "./Checkpoint.ts"
import { AlreadyShutdown, type Cancelled, type WaitError } from "./Errors.ts"
import { FiberBackend } from "./internal/fibers/fiberBackend.ts"
import { checkDuration, checkEffect, configure, show } from "./internal/input.ts"
import { makeDrains } from "./internal/members/drain.ts"
import * as Members from "./internal/members/members.ts"
import { checkpointMembers } from "./internal/members/work.ts"
import * as Counter from "./internal/rules/counterRules.ts"
import { type Change, isWaiting, type Rules } from "./internal/rules/rules.ts"
import { cancelled } from "./internal/rules/tally.ts"
import { after } from "./internal/core/syncOrEffect.ts"
import { Handle } from "./internal/core/handle.ts"
import { enclosingCheckpoint } from "./internal/core/scopedWork.ts"
import { warn } from "./internal/core/warnings.ts"
import { describePending } from "./internal/text.ts"
import type { Counting, CountingOptions, ForkOptions } from "./Primitive.ts"

/**
 * The count starts at 1, the creator's hold, which `drain` or the creator's `done` gives up. A checkpoint adds one
 * until it settles. A new checkpoint is refused once the barrier has an outcome, or earlier with `whileDraining:
 * "refuse"`. `E` is the back end's error.
 */
export interface ShutdownBarrier<out E = never> extends Counting<AlreadyShutdown, E> {
  /**
   * A `fork` that outlives its caller and belongs to the barrier. The work gets a scope of its own, since the caller's
   * may close first.
   */
  readonly background: <A, E2, R>(
    effect: Effect.Effect<A, E2, R>,
    options?: Omit<ForkOptions, "scope">
  ) => Effect.Effect<Fiber.Fiber<A, E2 | E>, AlreadyShutdown | E, Exclude<R, Scope.Scope>>
  /**
   * Gives up the creator's hold, once, and waits for zero. Running work may still add more. After `grace` it cancels,
   * awaits the interrupted forks, logs the failures that no wait can now report, and yields what was still open. Only
   * `fork` and `background` are interrupted. Work under `track`, `checkpoint` or `use` is listed and runs on. Holds
   * from `spawn` that are left are counted in `abandonedHolds`, and logged.
   *
   * It fails as `wait` would if work failed in time, or if someone else cancelled. Interrupting it stops the waiting
   * only: the hold stays given up and the work goes on.
   *
   * Work under one of the barrier's checkpoints can call `drain`: the drain then neither waits for that work nor
   * interrupts it. A negative `grace` is zero.
   */
  readonly drain: (options: { readonly grace: Duration.Input }) => Effect.Effect<Drained, WaitError | Cancelled | E>
  /** Completes when a drain begins, or the barrier ends without one. Interrupting it changes nothing. */
  readonly draining: Effect.Effect<void, E>
  /** Whether `draining` would complete at once. */
  readonly isDraining: Effect.Effect<boolean, E>
  /** Adds one, to be taken off by a `done`. It is refused when a checkpoint would be. */
  readonly spawn: Effect.Effect<void, AlreadyShutdown | E>
  /** Gives up a `spawn` or the creator's hold. Refused after completion, and when only checkpoints are left. */
  readonly done: Effect.Effect<Done, AlreadyShutdown | E>
}

/** Options of the constructors. */
export interface Options extends CountingOptions {
  /**
   * What happens to work from outside once a drain has begun, on any handle. Work that runs under one of the
   * barrier's open checkpoints can add more either way.
   *
   * - `"accept"`, the default: it is taken until the count reaches zero.
   * - `"refuse"`: it fails with `AlreadyShutdown`.
   */
  readonly whileDraining?: "accept" | "refuse" | undefined
}

/** The result of `done`. */
export interface Done {
  /** This call reached zero. Never after a `cancel`. */
  readonly isLeader: boolean
  readonly isCancelled: boolean
}

/** The result of `drain`. */
export interface Drained {
  /** The checkpoints that were open when the grace period ended. Empty after a clean drain. */
  readonly abandoned: ReadonlyArray<Checkpoint.Pending>
  /** How many holds from `spawn` had not been given up when the grace period ended. Absent if there were none. */
  readonly abandonedHolds?: number
}

/** Options of `drainOnClose`. */
export interface DrainOptions {
  /** How long the work may take to finish. 30 seconds by default. */
  readonly grace?: Duration.Input | undefined
}

const add: Change = (tally, config, amount, isEnclosed) => {
  if (tally.draining === 1 && config.whileDraining === "refuse" && !isEnclosed) return "ended"
  return isWaiting(tally, config) ? Counter.raise(tally, config, amount) : "ended"
}

/** Gives up a `spawn` or the creator's hold. It never takes the count of an open checkpoint. */
const letGo: Change = (tally, config) => {
  const hasHold = tally.count > tally.open
  const verdict = hasHold ? Counter.lower(tally, config, 1) : "ended"
  return tally.halt === cancelled ? "cancelled" : verdict
}

/** Gives up the creator's hold once, unless the count shows that it is already gone. */
const beginDrain: Change = (tally) => {
  if (tally.draining === 0 && tally.count > tally.open) tally.count--
  tally.draining = 1
  return "ok"
}

/** @internal */
export const rules: Rules = {
  ...Counter.counterRules("ShutdownBarrier"),
  changes: { add, letGo, beginDrain, cancel: Counter.cancel },
  issue: Counter.addCheckpoint(add),
  announces: (before, after, config) =>
    after.draining > before.draining || isWaiting(after, config) !== isWaiting(before, config),
  isFinal: true,
  nests: true,
  // A count of 1 is the creator's hold alone. Until a drain, that is the barrier's normal state and no stall.
  isIdle: (tally) => tally.count <= 1,
  stall: { isLikely: (tally) => tally.draining === 1 && Counter.isDeserted(tally), explain: Counter.explainStall }
}

/** @internal */
export const fromHandle = <E>(handle: Handle<void, E>): ShutdownBarrier<E> => {
  const refuse = (): Effect.Effect<never, AlreadyShutdown> => new AlreadyShutdown({ primitive: handle.config.title })
  const common = Members.counting(handle, refuse)
  const { fork } = checkpointMembers(handle, refuse, { isDetached: true })
  const { drain, draining, isDraining } = makeDrains(handle, common)
  return Members.withIdentity({
    ...common,
    background: (effect, options) =>
      Effect.suspend(() => fork(Effect.scoped(checkEffect("The work of background", effect)), options)),
    drain: (options) =>
      Effect.withFiber((fiber) => drain(checkDuration("ShutdownBarrier.drain: grace", options?.grace), fiber)),
    draining,
    isDraining,
    spawn: Effect.withFiber((fiber) => {
      const enclosing = enclosingCheckpoint(handle.backend, fiber)
      const answer = handle.backend.apply("add", 1, undefined, enclosing)
      return after(answer, (verdict) => (verdict === "ok" ? Effect.void : refuse()))
    }),
    // `operation` makes a function of an amount. `done` takes no argument, so that function is called here with 1.
    done: Members.operation(handle, { member: "done", change: "letGo" }, (verdict) =>
      verdict === "ended"
        ? refuse()
        : Effect.succeed({ isLeader: verdict === "zero", isCancelled: verdict === "cancelled" })
    )(1)
  })
}

/** `make` outside an Effect, for a module-level constant. */
export const makeUnsafe = (options?: Options): ShutdownBarrier =>
  fromHandle(new Handle(new FiberBackend<void>(configure(rules, options), 1)))

/** A barrier with a count of 1, the creator's hold. */
export const make = (options?: Options): Effect.Effect<ShutdownBarrier> => Effect.sync(() => makeUnsafe(options))

/**
 * Drains the barrier when the scope closes, and logs what failed or was abandoned instead of failing. This is what
 * `layer` does, for a barrier under your own key or on another back end. The drain cannot be interrupted.
 */
export const drainOnClose = <E>(
  barrier: ShutdownBarrier<E>,
  options?: DrainOptions
): Effect.Effect<void, never, Scope.Scope> =>
  Effect.suspend(() => {
    const { config } = Members.handleOf("ShutdownBarrier.drainOnClose", barrier)
    if (config.rules.kind !== rules.kind) {
      throw new TypeError(`ShutdownBarrier.drainOnClose: expected a ShutdownBarrier, got a ${config.rules.kind}`)
    }
    if (typeof (options ?? {}) !== "object") throw new TypeError(`options must be an object, got ${show(options)}`)
    const grace = checkDuration("ShutdownBarrier: grace", options?.grace ?? 30_000)
    const drain = Effect.matchEffect(barrier.drain({ grace }), {
      // Every back end's error is an `Error`.
      onFailure: (error) => Effect.logWarning((error as Error).message),
      onSuccess: ({ abandoned }) => {
        // The drain itself has logged whatever it could not list.
        if (abandoned.length === 0) return Effect.void
        return warn(config, `the grace period ended. Abandoned: ${describePending(abandoned)}`)
      }
    })
    return Effect.addFinalizer(() => drain)
  })

/** The service key. Declare your own key for a second barrier. */
export const ShutdownBarrier: Context.Service<ShutdownBarrier, ShutdownBarrier> = /* @__PURE__ */ Context.Service(
  "effect-barriers/ShutdownBarrier"
)

/**
 * Provides a new barrier under the service key, and drains it when the layer closes. Provide the resources that the
 * work uses to this layer, so that they close after it.
 */
export const layer = (options?: Options & DrainOptions): Layer.Layer<ShutdownBarrier> =>
  Layer.effect(
    ShutdownBarrier,
    Effect.tap(make(options), (barrier) => drainOnClose(barrier, options))
  )
