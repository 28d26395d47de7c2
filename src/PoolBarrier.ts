/**
 * One fiber waits for exactly `size` pieces of work. Workers never suspend on the barrier, so a pool smaller than
 * `size` cannot deadlock.
 *
 * Pick `Barrier` when the workers must wait for each other.
 *
 * @module
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import { AlreadyActive, TooManyCheckpoints } from "./Errors.ts"
import type { Core } from "./internal/core/core.ts"
import { interruptedScopes } from "./internal/core/custody.ts"
import { localRounds, type Rounds } from "./internal/core/rounds.ts"
import { after } from "./internal/core/step.ts"
import { FiberCounter } from "./internal/fiber/counter.ts"
import { checkCount, configure } from "./internal/input.ts"
import { logFailures, stopForks, until } from "./internal/members/ending.ts"
import * as Members from "./internal/members/members.ts"
import { afterFirstSteps } from "./internal/members/waiting.ts"
import { seal } from "./internal/rules/changes.ts"
import { broken, cancelled, isWaiting, type Rules } from "./internal/rules/tally.ts"
import type { Counting, CountingOptions } from "./Primitive.ts"

/** Hands out one round at a time. `E` is the back end's error. */
export interface PoolBarrier<out E = never> {
  /** The pieces of work in each round. */
  readonly size: number
  /**
   * Opens a clean round that lasts until the scope closes.
   *
   * Closing with success waits for every issued checkpoint, unless the round was cancelled. Closing with a failure or
   * an interruption, or an interruption during that wait, cancels the round, then interrupts and awaits its forks.
   * Failures that no wait reported are logged as a warning.
   */
  readonly activate: Effect.Effect<ActiveBarrier<E>, AlreadyActive | E, Scope.Scope>
}

/**
 * One round. It issues `size` checkpoints, and its outcome is final: a second wait repeats it, and later checkpoints
 * are refused.
 *
 * A wait first lets the fibers that its caller has forked take their first step. If it then finds no open checkpoint,
 * or sees the last one clear, with fewer than `size` issued, it fails with `InsufficientCheckpoints`.
 */
export interface ActiveBarrier<out E = never> extends Counting<TooManyCheckpoints, E> {}

/** @internal */
export const rules: Rules = { kind: "PoolBarrier", checkpoints: "rationed", counting: "closing" }

/** Waits for the issued checkpoints, and for those that they issue, then makes the outcome final. */
const finish = <E>(core: Core<void, E>): Effect.Effect<void, E> =>
  Effect.flatMap(
    until(core, (tally) => tally.open === 0 || tally.halt === cancelled || tally.halt === broken),
    () => after(core.apply(seal, 0), () => (isWaiting(core.tally, core.config) ? finish(core) : Effect.void))
  )

/** `restore` is the caller's own interruptibility, so a round inside a finalizer is not cut short. */
const openRound = <E>(
  core: Core<void, E>,
  scope: Scope.Scope,
  restore: (closing: Effect.Effect<void>) => Effect.Effect<void>
): Effect.Effect<ActiveBarrier<E>> => {
  const shared = Members.counting(core, () => new TooManyCheckpoints({ primitive: core.config.title }))
  const attempt = (step: Effect.Effect<unknown, E>): Effect.Effect<void> =>
    core.promptly(Effect.ignore(step), () => Effect.void)
  const end = Effect.all([
    attempt(shared.cancel("the round's scope was closed")),
    stopForks(core),
    Effect.suspend(() => (core.reported === undefined ? attempt(logFailures(core)) : Effect.void))
  ])
  const close = (exit: Exit.Exit<unknown, unknown>): Effect.Effect<unknown> =>
    exit._tag === "Failure"
      ? end
      : Effect.onExit(restore(Effect.orDie(Effect.andThen(Effect.yieldNow, finish(core)))), (closing) => {
          // The scope's other finalizers are still told of a success, and its checkpoints must not believe that.
          if (closing._tag === "Failure") interruptedScopes.set(scope, closing.cause)
          return end
        })
  return Effect.as(
    Scope.addFinalizerExit(scope, close),
    Members.withIdentity({ ...shared, ...afterFirstSteps(shared) })
  )
}

/** @internal */
export const fromRounds = <E>({ config, open, size }: Rounds<E>): PoolBarrier<E> =>
  Members.withIdentity({
    ...Members.printedAs(() => ({ _id: config.kind, name: config.name, size })),
    size,
    activate: Effect.uninterruptibleMask((restore) =>
      Effect.flatMap(Effect.zip(open, Effect.scope), ([core, scope]): Effect.Effect<ActiveBarrier<E>, AlreadyActive> =>
        core === undefined ? new AlreadyActive({ primitive: config.title }) : openRound(core, scope, restore)
      )
    )
  })

/** `make` outside an Effect, for a module-level constant. Throws a `RangeError` for a bad size. */
export const makeUnsafe = (size: number, options?: CountingOptions): PoolBarrier => {
  const config = configure(rules, options)
  return fromRounds(localRounds(config, checkCount("PoolBarrier.make", size), () => new FiberCounter(config, size)))
}

/** A barrier whose rounds have `size` pieces of work. A round of 0 is released at once. */
export const make = (size: number, options?: CountingOptions): Effect.Effect<PoolBarrier> =>
  Effect.sync(() => makeUnsafe(size, options))

/** The service key. Declare your own key for a second barrier. */
export const PoolBarrier: Context.Service<PoolBarrier, PoolBarrier> =
  /* @__PURE__ */ Context.Service("effect-barriers/PoolBarrier")

/** Provides a new barrier under the service key. */
export const layer = (size: number, options?: CountingOptions): Layer.Layer<PoolBarrier> =>
  Layer.effect(PoolBarrier, make(size, options))
