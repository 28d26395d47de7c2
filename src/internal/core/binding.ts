/**
 * Binds a checkpoint to its scope and to the fiber that took it.
 *
 * The scope alone is not enough. A child that takes a checkpoint under its parent's scope and then dies runs no
 * finalizer, so the fiber's failure fails the checkpoint too. Its success decides nothing, because a timeout or a race
 * acquires on a helper fiber.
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
import { warn } from "./warnings.ts"

type Bound = Set<CheckpointImpl<unknown>>

/** One observer for each fiber, because a fiber removes an observer by linear search. */
const takenBy = new WeakMap<AnyFiber, Bound>()

/** Checkpoints whose fiber has succeeded and whose scope is still open. */
const orphansOf = new WeakMap<Handle<unknown, unknown>, Bound>()
const warned = new WeakSet<Handle<unknown, unknown>>()

/** Scopes that began to close with success, but were interrupted while a round waited for its work. */
export const interruptedScopes: WeakMap<Scope.Scope, Cause.Cause<unknown>> = new WeakMap()

const join = (checkpoint: CheckpointImpl<unknown>, group: Bound): void => {
  checkpoint.boundIn?.delete(checkpoint)
  checkpoint.boundIn = group.add(checkpoint)
}

const warnWhenBlocking = (handle: Handle<unknown, unknown>, fiber: AnyFiber): Bound => {
  const { backend, config } = handle
  const orphans: Bound = new Set()
  const run = Effect.runForkWith(fiber.context)
  const stop = handle.watch({
    changed() {
      const blocking =
        backend.waiters > 0 && orphans.size >= Math.max(config.rules.checkpointsNeeded!(backend.tally), 1)
      if (!blocking && orphans.size > 0) return
      stop()
      orphansOf.delete(handle)
      if (!blocking) return
      warned.add(handle)
      const [first] = orphans
      const what = `a wait is blocked by checkpoints whose fibers have ended, such as ${quote(first!.label)}`
      run(warn(config, `${what}. Wrap each worker in Effect.scoped, or use fork or track.`))
    }
  })
  orphansOf.set(handle, orphans)
  return orphans
}

const orphan = (checkpoint: CheckpointImpl<unknown>, fiber: AnyFiber): void => {
  const { handle } = checkpoint
  if (checkpoint.status !== "bound" || !handle.config.rules.checkpointsNeeded || warned.has(handle)) return
  join(checkpoint, orphansOf.get(handle) ?? warnWhenBlocking(handle, fiber))
  handle.changed()
}

/** Settles a checkpoint for its scope or its fiber, unless `use` takes it over first. */
const release = (
  checkpoint: CheckpointImpl<unknown>,
  cause: Cause.Cause<unknown> | undefined,
  fiber: AnyFiber
): Effect.Effect<unknown> => {
  const { context } = fiber
  if (checkpoint.status === "starting") {
    // A fiber forked for `use` gets its first step. If it never takes it, the work is neither done nor coming.
    fiber.currentDispatcher.scheduleTask(() => {
      if (checkpoint.status !== "starting") return
      checkpoint.settle(cause ?? defect("The scope closed before use(effect) started. Use reserve instead."), context)
    }, 0)
  }
  const answer = checkpoint.status === "bound" && checkpoint.settle(cause, context)
  if (typeof answer !== "object") return Effect.void
  // A finalizer cannot fail with the store's error.
  const warning = warn(checkpoint.handle.config, `the store may not have counted ${quote(checkpoint.label)}.`)
  return Effect.matchEffect(answer, {
    onFailure: () => warning,
    onSuccess: (counted) => (counted ? Effect.void : warning)
  })
}

/** Fails the checkpoint if the fiber fails. */
export const bindToFiber = (checkpoint: CheckpointImpl<unknown>, fiber: AnyFiber): void => {
  let taken = takenBy.get(fiber)
  if (taken === undefined) {
    const bound: Bound = new Set()
    taken = bound
    takenBy.set(fiber, bound)
    fiber.addObserver((exit) => {
      for (const open of bound) {
        if (exit._tag === "Failure") void release(open, exit.cause, fiber)
        else orphan(open, fiber)
      }
    })
  }
  markBound(checkpoint)
  join(checkpoint, taken)
}

export const bindToScope = (checkpoint: CheckpointImpl<unknown>, scope: Scope.Scope): Effect.Effect<void> =>
  Scope.addFinalizerExit(scope, (exit) =>
    Effect.withFiber((fiber) =>
      release(checkpoint, exit._tag === "Failure" ? exit.cause : interruptedScopes.get(scope), fiber)
    )
  )
