/** Starts the fiber of a `fork`, and ties it to its checkpoint. */
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type { ForkOptions } from "../../Primitive.ts"
import { stopsForks } from "../rules/rules.ts"
import { type AnyFiber, onFiber } from "../shared/answer.ts"
import type { CheckpointImpl } from "../shared/checkpointImpl.ts"

/** A fiber interrupted before its first step runs no finalizer, so the checkpoint settles from its exit. */
const adopt = <Child extends AnyFiber>(checkpoint: CheckpointImpl<unknown>, fiber: Child): Child => {
  const { backend, checkpoints, config } = checkpoint.handle
  checkpoint.fiber = fiber
  checkpoints.forks++
  fiber.addObserver(checkpoint.settleFrom.bind(checkpoint))
  backend.interestChanged()
  if (checkpoint.fiber !== undefined && stopsForks(backend.tally, config)) checkpoints.stop([checkpoint])
  return fiber
}

const immediately = { startImmediately: true }
const deepest = 64
/** The forks that are running on their callers' stacks, outermost first. */
const stacked: Array<AnyFiber> = []

export const startFork = <A, E, E2, R>(
  checkpoint: CheckpointImpl<E>,
  effect: Effect.Effect<A, E2, R>,
  caller: AnyFiber,
  options: ForkOptions | undefined,
  isDetached: boolean
): Effect.Effect<Fiber.Fiber<A, E | E2>, never, R> => {
  const work = checkpoint.run(effect, true)
  const depth = options?.startImmediately ? stacked.lastIndexOf(caller) + 1 : deepest
  if (depth === deepest) return Effect.map(forkWhere(work, options, isDetached), (fiber) => adopt(checkpoint, fiber))

  let hasStarted = false
  // The work may cancel or drain at once, so the checkpoint must know its fiber first.
  const adopting = onFiber((fiber) => {
    hasStarted = true
    popTo(depth)
    stacked.push(adopt(checkpoint, fiber))
    return work
  })
  return Effect.map(forkWhere(adopting, options, isDetached, immediately), (fiber) => {
    popTo(depth)
    return hasStarted ? fiber : adopt(checkpoint, fiber)
  })
}

const popTo = (depth: number): void => {
  while (stacked.length > depth) stacked.pop()
}

const forkWhere = <A, E, R>(
  work: Effect.Effect<A, E, R>,
  options: ForkOptions | undefined,
  isDetached: boolean,
  how?: typeof immediately
): Effect.Effect<Fiber.Fiber<A, E>, never, R> => {
  if (isDetached) return Effect.forkDetach(work, how)
  return options?.scope === undefined ? Effect.forkChild(work, how) : Effect.forkIn(work, options.scope, how)
}
