/** Starts the fiber of a `fork`, and ties it to its checkpoint. */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import { stopsForks, type Verdict } from "../rules/rules.ts"
import { type AnyFiber, onFiber } from "../core/currentFiber.ts"
import type { CheckpointImpl } from "../core/checkpointImpl.ts"
import { isFork } from "../core/openCheckpoints.ts"

/** How long a fork may live: as long as the fiber that called `fork`, as long as a scope, or without limit. */
export type Lifetime = "caller" | Scope.Scope | "detached"

const immediately = { startImmediately: true }

const forkFor = <A, E, R>(
  lifetime: Lifetime,
  work: Effect.Effect<A, E, R>,
  options?: typeof immediately
): Effect.Effect<Fiber.Fiber<A, E>, never, R> => {
  if (lifetime === "caller") return Effect.forkChild(work, options)
  if (lifetime === "detached") return Effect.forkDetach(work, options)
  return Effect.forkIn(work, lifetime, options)
}

/**
 * Records the fiber as the checkpoint's fork, so that the primitive can interrupt it. Interrupts it now if the
 * primitive has already stopped its forks.
 */
const adopt = (checkpoint: CheckpointImpl<unknown>, fiber: AnyFiber): void => {
  const { backend, checkpoints, config } = checkpoint.handle
  if (checkpoint.status === "closed") return
  checkpoint.fiber = fiber
  checkpoints.forks++
  backend.interestChanged()
  if (stopsForks(backend.tally, config) && isFork(checkpoint)) checkpoints.stop([checkpoint])
}

/**
 * A fiber that is interrupted before its first step runs no finalizer, so `addObserver` is used to settle the
 * checkpoint.
 */
const settleOnExit = (checkpoint: CheckpointImpl<unknown>, fiber: AnyFiber, caller: AnyFiber): void => {
  const exit = fiber.pollUnsafe()
  if (exit === undefined) fiber.addObserver(checkpoint.settleFrom.bind(checkpoint))
  // A fiber that has ended has no context any more, so a late failure goes to the caller's logger.
  else void checkpoint.settle(exit._tag === "Failure" ? exit.cause : undefined, caller.context)
}

/**
 * A plain `fork`, for a checkpoint that is issued. The fiber takes its first step after the caller has had its turn.
 */
export const forkLater = <A, E, E2, R>(
  checkpoint: CheckpointImpl<E>,
  effect: Effect.Effect<A, E2, R>,
  lifetime: Lifetime,
  caller: AnyFiber
): Effect.Effect<Fiber.Fiber<A, E | E2>, never, R> =>
  Effect.map(forkFor(lifetime, checkpoint.run(effect, true)), (fiber) => {
    adopt(checkpoint, fiber)
    settleOnExit(checkpoint, fiber, caller)
    return fiber
  })

/** A fork that starts immediately runs on its caller's stack. A fork under this many others starts later. */
const deepest = 64

/** The ids of the forks that are running on their callers' stacks, outermost first. */
const stacked: Array<number> = []

/** Takes the forks above `depth` off `stacked`. */
const unstack = (depth: number): void => {
  while (stacked.length > depth) stacked.pop()
}

/**
 * A `fork` with `startImmediately`. The work may cancel or drain in its first step, before the caller has the fiber, so
 * the new fiber calls `start` itself. If the fiber has not run by the time the caller has it, the caller calls `start`.
 *
 * `start` runs `issue` and `adopt` in one step. So no interruption can leave a checkpoint open without a fiber.
 */
export const forkNow = <A, E, E2, R, Refusal>(
  checkpoint: CheckpointImpl<E>,
  effect: Effect.Effect<A, E2, R>,
  lifetime: Lifetime,
  caller: AnyFiber,
  refuse: (verdict: Verdict) => Effect.Effect<never, Refusal>,
  issue: (checkpoint: CheckpointImpl<E>, caller: AnyFiber) => Verdict
): Effect.Effect<Fiber.Fiber<A, E | E2>, Refusal, R> => {
  // How many forks the caller's stack has. A caller that is not in `stacked` is on a fresh stack, at depth 0.
  const depth = stacked.lastIndexOf(caller.id) + 1
  let started: { readonly fiber: AnyFiber; readonly verdict: Verdict } | undefined
  let hasCallerGoneOn = false

  const start = (fiber: AnyFiber): void => {
    started = { fiber, verdict: issue(checkpoint, caller) }
    adopt(checkpoint, fiber)
  }

  const work = onFiber((fiber): Effect.Effect<A, E | E2, R> => {
    if (started === undefined) {
      start(fiber)
      if (hasCallerGoneOn) {
        // The caller was interrupted before it had the fiber, so `callerGoesOn` could not call `settleOnExit`.
        settleOnExit(checkpoint, fiber, caller)
      } else {
        unstack(depth)
        stacked.push(fiber.id)
      }
    }
    return started?.verdict === "ok" ? checkpoint.run(effect, true) : Effect.interrupt
  })

  /** Runs on the caller, once it has the fiber or has been interrupted. Fails the caller if `issue` was refused. */
  const callerGoesOn = (forked: Exit.Exit<AnyFiber>): Effect.Effect<never, Refusal> | undefined => {
    hasCallerGoneOn = true
    unstack(depth)
    if (started === undefined && forked._tag === "Success") start(forked.value)
    if (started === undefined) return undefined
    // `settleOnExit` is called here and not in `start`, so that work that has already ended needs no observer.
    if (started.verdict === "ok") settleOnExit(checkpoint, started.fiber, caller)
    else if (forked._tag === "Success") return refuse(started.verdict)
    return undefined
  }

  const forking = forkFor(lifetime, work, depth < deepest ? immediately : undefined)
  return Effect.onExitPrimitive(forking, callerGoesOn)
}
