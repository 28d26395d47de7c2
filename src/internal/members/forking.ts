/** Starts the fiber of a `fork`, and ties it to its checkpoint. */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import { stopsForks, type Verdict } from "../rules/rules.ts"
import { type AnyFiber, onFiber } from "../core/currentFiber.ts"
import type { CheckpointImpl } from "../core/checkpointImpl.ts"

/** What a fork ends with: its caller, a scope, or nothing. */
export type Owner = undefined | Scope.Scope | "nobody"

const immediately = { startImmediately: true }

const forkFor = <A, E, R>(
  owner: Owner,
  work: Effect.Effect<A, E, R>,
  how?: typeof immediately
): Effect.Effect<Fiber.Fiber<A, E>, never, R> => {
  if (owner === undefined) return Effect.forkChild(work, how)
  return owner === "nobody" ? Effect.forkDetach(work, how) : Effect.forkIn(work, owner, how)
}

const adopt = (checkpoint: CheckpointImpl<unknown>, fiber: AnyFiber): void => {
  const { backend, checkpoints, config } = checkpoint.handle
  if (checkpoint.status === "closed") return
  checkpoint.fiber = fiber
  checkpoints.forks++
  backend.interestChanged()
  if (stopsForks(backend.tally, config)) checkpoints.stop([checkpoint])
}

/** A fiber interrupted before its first step runs no finalizer, so the checkpoint settles from its exit. */
const observe = (checkpoint: CheckpointImpl<unknown>, fiber: AnyFiber, caller: AnyFiber): void => {
  const exit = fiber.pollUnsafe()
  if (exit === undefined) fiber.addObserver(checkpoint.settleFrom.bind(checkpoint))
  else void checkpoint.settle(exit._tag === "Failure" ? exit.cause : undefined, caller.context)
}

export const forkLater = <A, E, E2, R>(
  checkpoint: CheckpointImpl<E>,
  effect: Effect.Effect<A, E2, R>,
  owner: Owner,
  caller: AnyFiber
): Effect.Effect<Fiber.Fiber<A, E | E2>, never, R> =>
  Effect.map(forkFor(owner, checkpoint.run(effect, true)), (fiber) => {
    adopt(checkpoint, fiber)
    observe(checkpoint, fiber, caller)
    return fiber
  })

/** The ids of the forks that are running on their callers' stacks, outermost first. */
const stacked = new Float64Array(64)
let height = 0

const depthOf = (caller: AnyFiber): number => {
  let depth = height
  while (depth > 0 && stacked[depth - 1] !== caller.id) depth--
  return depth
}

const push = (fiber: AnyFiber, depth: number): void => {
  stacked[depth] = fiber.id
  height = Math.min(depth + 1, stacked.length)
}

/**
 * The work may cancel or drain at once, so the fiber's first step adopts it. That step also issues the checkpoint,
 * unless there is a `verdict` already, which leaves no gap to guard against interruption. Work that ends at once then
 * needs no observer. If the caller goes on before that step, whichever of them knows the fiber first does it all.
 */
export const forkNow = <A, E, E2, R, Refusal>(
  checkpoint: CheckpointImpl<E>,
  effect: Effect.Effect<A, E2, R>,
  owner: Owner,
  caller: AnyFiber,
  refuse: (verdict: Verdict) => Effect.Effect<never, Refusal>,
  verdict?: Verdict
): Effect.Effect<Fiber.Fiber<A, E | E2>, Refusal, R> => {
  const depth = depthOf(caller)
  let child: AnyFiber | undefined
  let callerWentOn = false
  const work = onFiber((fiber): Effect.Effect<A, E | E2, R> => {
    if (child === undefined) {
      verdict = begin(checkpoint, (child = fiber), verdict)
      if (callerWentOn) observe(checkpoint, fiber, caller)
      else push(fiber, depth)
    }
    return verdict === "ok" ? checkpoint.run(effect, true) : Effect.interrupt
  })
  const goOn = (forked: Exit.Exit<AnyFiber>): Effect.Effect<never, Refusal> | undefined => {
    callerWentOn = true
    height = depth
    if (child === undefined && forked._tag === "Success") verdict = begin(checkpoint, (child = forked.value), verdict)
    if (verdict === "ok") observe(checkpoint, child!, caller)
    return verdict !== "ok" && forked._tag === "Success" ? refuse(verdict!) : undefined
  }
  return Effect.onExitPrimitive(forkFor(owner, work, depth < stacked.length ? immediately : undefined), goOn)
}

const begin = (checkpoint: CheckpointImpl<unknown>, fiber: AnyFiber, verdict: Verdict | undefined): Verdict => {
  verdict ??= checkpoint.issue() as Verdict
  adopt(checkpoint, fiber)
  return verdict
}
