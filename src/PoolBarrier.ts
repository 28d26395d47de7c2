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
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import { AlreadyActive, InsufficientCheckpoints, TooManyCheckpoints } from "./Errors.ts"
import { FiberBackend } from "./internal/fibers/fiberBackend.ts"
import { checkCount, configure } from "./internal/input.ts"
import { logFailures, stopForks } from "./internal/members/stopping.ts"
import { until } from "./internal/members/until.ts"
import * as Members from "./internal/members/members.ts"
import { afterFirstSteps } from "./internal/members/waiting.ts"
import { cancel, counterRules, failuresOf, openCheckpoint, restart } from "./internal/rules/counterRules.ts"
import { type Config, isWaiting, noAmount, type PlainChange, type Rules } from "./internal/rules/rules.ts"
import { broken, cancelled, hasStandingFailure, sealed } from "./internal/rules/tally.ts"
import { after } from "./internal/core/syncOrEffect.ts"
import { interruptedScopes } from "./internal/core/binding.ts"
import { Handle } from "./internal/core/handle.ts"
import { originOf } from "./internal/core/outcome.ts"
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
 * or sees the last open one settle, with fewer than `size` issued, it fails with `InsufficientCheckpoints`.
 */
export interface ActiveBarrier<out E = never> extends Counting<TooManyCheckpoints, E> {}

/** Ends a round that is being waited for and has nothing left to wait for. */
const seal: PlainChange = (tally, config) => {
  if (tally.open > 0 || !isWaiting(tally, config)) return "ended"
  tally.halt = sealed
  return "ok"
}

/** @internal */
export const rules: Rules = {
  ...counterRules("PoolBarrier"),
  changes: { cancel, seal, restart },
  issue: (tally, config) => {
    const isFull = tally.issued === tally.initial
    return isFull || !isWaiting(tally, config) ? "ended" : openCheckpoint(tally, config)
  },
  whileAwaited: seal,
  explain: (report) => {
    const { tally } = report
    if (hasStandingFailure(tally)) return failuresOf(report)
    return new InsufficientCheckpoints({ expected: tally.initial, issued: tally.issued })
  },
  announces: (before, after) => after.halt !== before.halt || (after.open === 0 && before.open > 0),
  checkpointsNeeded: (tally) => tally.open
}

/** Waits for the issued checkpoints, and for those that their work issues, then makes the outcome final. */
const finish = <E>(handle: Handle<void, E>): Effect.Effect<void, E> => {
  const { backend, config } = handle
  const noneOpen = until(handle, (tally) => tally.open === 0 || tally.halt === cancelled || tally.halt === broken)
  // `seal` is refused if a checkpoint was issued in the meantime.
  const repeatUnlessSealed = (): Effect.Effect<void, E> =>
    isWaiting(backend.tally, config) ? finish(handle) : Effect.void
  return Effect.flatMap(noneOpen, () => after(backend.apply("seal", noAmount), repeatUnlessSealed))
}

/**
 * Makes a round's members, and has the scope close the round. `restore` gives the closing the interruptibility of the
 * caller of `activate`, so that a round inside a finalizer is not cut short.
 */
const openRound = <E>(
  handle: Handle<void, E>,
  scope: Scope.Scope,
  restore: (closing: Effect.Effect<void>) => Effect.Effect<void>
): Effect.Effect<ActiveBarrier<E>> => {
  const common = Members.counting(handle, () => new TooManyCheckpoints({ primitive: handle.config.title }))
  const { wait, waitFor } = afterFirstSteps(common)
  /** Whether a wait has failed with the round's failures, so that closing need not log them. */
  let isReported = false
  const reporting = <E2>(waiting: Effect.Effect<void, E2>): Effect.Effect<void, E2> =>
    Effect.tapError(waiting, (error) => {
      if (originOf(error)?.upTo !== undefined) isReported = true
      return Effect.void
    })
  /** A store that fails or does not answer must not hold up the closing. */
  const attempt = (step: Effect.Effect<unknown, E>): Effect.Effect<void> =>
    handle.promptly(Effect.ignore(step), undefined)
  /** The last steps of every closing. `cancel` changes nothing in a round that already has its outcome. */
  const end = Effect.all([
    attempt(common.cancel("the round's scope was closed")),
    stopForks(handle),
    Effect.suspend(() => (isReported ? Effect.void : attempt(logFailures(handle))))
  ])
  // The yield lets the fibers that were forked just before the closing take their checkpoints.
  const awaitWork = restore(Effect.orDie(Effect.andThen(Effect.yieldNow, finish(handle))))
  const closeWithSuccess = Effect.onExit(awaitWork, (exit) => {
    // The scope's other finalizers are still told of a success, so `interruptedScopes` tells the scope's checkpoints to
    // fail.
    if (exit._tag === "Failure") interruptedScopes.set(scope, exit.cause)
    return end
  })
  const round = Members.withIdentity<ActiveBarrier<E>>({
    ...common,
    wait: reporting(wait),
    waitFor: (duration) => reporting(waitFor(duration))
  })
  const closeWithScope = Scope.addFinalizerExit(scope, (exit) => (exit._tag === "Failure" ? end : closeWithSuccess))
  return Effect.as(closeWithScope, round)
}

/** @internal `open` yields a clean round for the life of the scope, or nothing while another is open. */
export const fromRounds = <E>(
  config: Config,
  size: number,
  open: Effect.Effect<Handle<void, E> | undefined, E, Scope.Scope>
): PoolBarrier<E> =>
  Members.withIdentity({
    ...Members.printedAs(() => ({ _id: rules.kind, name: config.name, size })),
    size,
    activate: Effect.uninterruptibleMask((restore) =>
      Effect.flatMap(open, (round): PoolBarrier<E>["activate"] => {
        if (round === undefined) return new AlreadyActive({ primitive: config.title })
        return Effect.flatMap(Effect.scope, (scope) => openRound(round, scope, restore))
      })
    )
  })

/** @internal `make` creates the handle of one round. */
export type Maker = { readonly config: Config; readonly size: number; readonly make: <A>() => Handle<A, never> }

/** @internal Gives each round a tally of its own, so late work from one round cannot change the next round. */
export const inProcess = ({ config, make, size }: Maker): PoolBarrier => {
  let open: Handle<void, never> | undefined
  const opening = Effect.sync(() => {
    if (open !== undefined) return undefined
    open = make()
    return open
  })
  const closing = (round: Handle<void, never> | undefined): Effect.Effect<void> =>
    Effect.sync(() => {
      if (round !== undefined) open = undefined
    })
  return fromRounds(config, size, Effect.acquireRelease(opening, closing))
}

/** `make` outside an Effect, for a module-level constant. Throws a `RangeError` for a bad size. */
export const makeUnsafe = (size: number, options?: CountingOptions): PoolBarrier => {
  const config = configure(rules, options)
  checkCount("PoolBarrier.make", size)
  return inProcess({ config, size, make: () => new Handle(new FiberBackend(config, size)) })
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
