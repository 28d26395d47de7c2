/**
 * Binds a checkpoint to its scope and to the fiber that took it.
 *
 * The scope alone is not enough. A child that takes a checkpoint under its parent's scope and then dies runs no
 * finalizer, so the fiber's failure fails the checkpoint too. The fiber's success decides nothing, because a timeout or
 * a race takes the checkpoint on a helper fiber, which ends while the work goes on.
 */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import { defect } from "../failureText.ts"
import { quote } from "../text.ts"
import type { AnyFiber } from "./currentFiber.ts"
import type { CheckpointImpl } from "./checkpointImpl.ts"
import type { Handle } from "./handle.ts"
import { markBound } from "./status.ts"
import { isAwaited } from "./syncOrEffect.ts"
import { warn } from "./warnings.ts"

type Checkpoints = Set<CheckpointImpl<unknown>>

/**
 * The bound checkpoints that each fiber took. They share one observer, because a fiber removes one by linear search.
 */
const takenBy = new WeakMap<AnyFiber, Checkpoints>()

/** An orphan is a bound checkpoint whose fiber has succeeded while its scope is still open. */
const orphansOf = new WeakMap<Handle<unknown, unknown>, Checkpoints>()
const warnedOfOrphans = new WeakSet<Handle<unknown, unknown>>()

/**
 * Scopes that began to close with success, and were then interrupted while a `PoolBarrier`'s round waited for its work.
 * Effect still tells their other finalizers of a success.
 */
export const interruptedScopes: WeakMap<Scope.Scope, Cause.Cause<unknown>> = new WeakMap()

/** A bound checkpoint is in one set at a time: its fiber's, or its handle's orphans. */
const moveTo = (set: Checkpoints, checkpoint: CheckpointImpl<unknown>): void => {
  checkpoint.unbind()
  set.add(checkpoint)
  checkpoint.boundIn = set
}

/** Makes the handle's set of orphans. Watches until that is empty, or until it alone keeps a wait from ending. */
const watchOrphans = (handle: Handle<unknown, unknown>, fiber: AnyFiber): Checkpoints => {
  const { backend, config } = handle
  const orphans: Checkpoints = new Set()
  const run = Effect.runForkWith(fiber.context)
  const changed = (): void => {
    const needed = Math.max(config.rules.checkpointsNeeded?.(backend.tally) ?? Infinity, 1)
    const isBlockingWait = backend.waiters > 0 && orphans.size >= needed
    if (!isBlockingWait && orphans.size > 0) return
    stopWatching()
    orphansOf.delete(handle)
    if (!isBlockingWait) return
    warnedOfOrphans.add(handle)
    const [first] = orphans
    const what = `a wait is blocked by checkpoints whose fibers have ended, such as ${quote(first?.label)}`
    run(warn(config, `${what}. Wrap each worker in Effect.scoped, or use fork or track.`))
  }
  const stopWatching = handle.watch({ changed })
  orphansOf.set(handle, orphans)
  return orphans
}

const markAsOrphan = (checkpoint: CheckpointImpl<unknown>, fiber: AnyFiber): void => {
  const { handle } = checkpoint
  const canBlockWait = handle.config.rules.checkpointsNeeded !== undefined
  if (checkpoint.status !== "bound" || !canBlockWait || warnedOfOrphans.has(handle)) return
  moveTo(orphansOf.get(handle) ?? watchOrphans(handle, fiber), checkpoint)
  handle.changed()
}

/**
 * Settles a checkpoint because its scope has closed or its fiber has failed, unless `use` has taken it over. The result
 * awaits a store's answer.
 */
const release = (
  checkpoint: CheckpointImpl<unknown>,
  cause: Cause.Cause<unknown> | undefined,
  fiber: AnyFiber
): Effect.Effect<unknown> => {
  const { context } = fiber
  if (checkpoint.status === "starting") {
    // A fiber that was forked to run `use` is ahead of this task. If `use` has not begun by then, the work is not
    // coming.
    fiber.currentDispatcher.scheduleTask(() => {
      if (checkpoint.status !== "starting") return
      checkpoint.settle(cause ?? defect("The scope closed before use(effect) started. Use reserve instead."), context)
    }, 0)
  }
  if (checkpoint.status !== "bound") return Effect.void
  const answer = checkpoint.settle(cause, context)
  if (!isAwaited(answer)) return Effect.void
  // A finalizer cannot fail with the store's error, so it logs.
  const warning = warn(checkpoint.handle.config, `the store may not have counted ${quote(checkpoint.label)}.`)
  return Effect.matchEffect(answer, {
    onFailure: () => warning,
    onSuccess: (counted) => (counted ? Effect.void : warning)
  })
}

/** Makes the fiber's set of bound checkpoints, which its exit then fails or turns into orphans. */
const watchFiber = (fiber: AnyFiber): Checkpoints => {
  const taken: Checkpoints = new Set()
  takenBy.set(fiber, taken)
  fiber.addObserver((exit) => {
    for (const checkpoint of taken) {
      if (exit._tag === "Failure") void release(checkpoint, exit.cause, fiber)
      else markAsOrphan(checkpoint, fiber)
    }
  })
  return taken
}

/** Fails the checkpoint if the fiber fails. */
export const bindToFiber = (checkpoint: CheckpointImpl<unknown>, fiber: AnyFiber): void => {
  markBound(checkpoint)
  moveTo(takenBy.get(fiber) ?? watchFiber(fiber), checkpoint)
}

/** Settles the checkpoint from the scope's exit. */
export const bindToScope = (checkpoint: CheckpointImpl<unknown>, scope: Scope.Scope): Effect.Effect<void> =>
  Scope.addFinalizerExit(scope, (exit) => {
    const cause = exit._tag === "Failure" ? exit.cause : interruptedScopes.get(scope)
    return Effect.withFiber((closer) => release(checkpoint, cause, closer))
  })
