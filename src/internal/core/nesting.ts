/**
 * Which checkpoints a fiber runs under. The innermost is in the fiber's context, so the fibers of a timeout, a race or
 * a fork inherit it. That costs a change of context for each piece of work, so only handles that need it keep it.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { type AnyFiber, onFiber } from "./currentFiber.ts"
import type { AnyBackend } from "./backend.ts"
import type { Nesting, OpenCheckpoint } from "./openCheckpoints.ts"

/** The key is random, because another version of this package in the same program may keep another shape under it. */
export const Innermost: Context.Reference<Nesting | undefined> = /* @__PURE__ */ Context.Reference<Nesting | undefined>(
  `effect-barriers/Nesting/${Math.random()}`,
  { defaultValue: () => undefined }
)

/**
 * From one nesting outwards, skips those whose checkpoint has settled, or has a newer nesting because `use` took it
 * over.
 */
export const firstOpen = (from: Nesting | undefined): Nesting | undefined => {
  let nesting = from
  while (nesting !== undefined && nesting.checkpoint.nesting !== nesting) nesting = nesting.outer
  return nesting
}

/** Puts the checkpoint under those that the fiber runs under. */
export const nest = (checkpoint: OpenCheckpoint, backend: AnyBackend, fiber: AnyFiber): void => {
  // Cleared first, so that `firstOpen` skips the earlier nesting and the checkpoint is not under itself.
  checkpoint.nesting = undefined
  const outer = firstOpen(fiber.getRef(Innermost))
  checkpoint.nesting = { checkpoint, backend, outer, fiber: undefined, arrivedIn: undefined, isBackground: false }
}

/** A store runs work on a second fiber. This maps that fiber to the caller's, which `callerOf` yields in its place. */
export const standsFor: WeakMap<AnyFiber, AnyFiber> = new WeakMap()

export const callerOf = (fiber: AnyFiber): AnyFiber => standsFor.get(fiber) ?? fiber

export const runUnder = <A, E, R>(nesting: Nesting, work: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  onFiber((fiber) => {
    nesting.fiber = callerOf(fiber)
    return Effect.provideService(work, Innermost, nesting)
  })

/** Searches outwards for an open checkpoint that passes the test and is of the same primitive as `backend`. */
export const findUnder = (
  backend: AnyBackend,
  from: Nesting | undefined,
  test?: (nesting: Nesting) => boolean
): Nesting | undefined => {
  for (let nesting = firstOpen(from); nesting !== undefined; nesting = firstOpen(nesting.outer)) {
    if (nesting.backend.identity === backend.identity && (test === undefined || test(nesting))) return nesting
  }
  return undefined
}

/** The fiber of the innermost open work of a `background` that this fiber is or descends from. */
export const enclosingBackground = (fiber: AnyFiber): AnyFiber | undefined => {
  for (let nesting = firstOpen(fiber.getRef(Innermost)); nesting !== undefined; nesting = firstOpen(nesting.outer)) {
    if (nesting.isBackground) return nesting.fiber
  }
  return undefined
}

const isUnsettled = ({ backend, checkpoint }: Nesting): boolean => backend.isSettled?.(checkpoint) !== true

const isHeldHere = (nesting: Nesting): boolean => nesting.checkpoint.status !== "handedOff" && isUnsettled(nesting)

/**
 * The checkpoint that a caller who adds work runs under. Only `whileDraining: "refuse"` needs it. One that is held here
 * is preferred, because only the store knows whether a checkpoint that was handed off is still open.
 */
export const enclosingCheckpoint = (backend: AnyBackend, from: Nesting | undefined): OpenCheckpoint | undefined => {
  if (from === undefined || backend.config.whileDraining === "accept") return undefined
  const nesting = findUnder(backend, from, isHeldHere) ?? findUnder(backend, from, isUnsettled)
  return nesting?.checkpoint
}
