/**
 * Which checkpoints a fiber runs under. The innermost is in the fiber's context, so the fibers of a timeout, a race or
 * a fork inherit it. That costs a change of context for each piece of work, so only handles that need it keep it.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { type AnyFiber, onFiber } from "./currentFiber.ts"
import type { AnyBackend } from "./backend.ts"
import type { Nesting, OpenCheckpoint } from "./openCheckpoints.ts"

/** The key is this copy's own, since another copy of the package may keep something else under it. */
export const Innermost: Context.Reference<Nesting | undefined> = /* @__PURE__ */ Context.Reference<Nesting | undefined>(
  `effect-barriers/Nesting/${Math.random()}`,
  { defaultValue: () => undefined }
)

/** Skips checkpoints that have settled, or that other work has taken over. */
export const firstOpen = (nesting: Nesting | undefined): Nesting | undefined => {
  while (nesting !== undefined && nesting.checkpoint.nesting !== nesting) nesting = nesting.outer
  return nesting
}

/** Puts the checkpoint under those that the fiber runs under. */
export const nest = (checkpoint: OpenCheckpoint, backend: AnyBackend, fiber: AnyFiber): void => {
  checkpoint.nesting = undefined
  const outer = firstOpen(fiber.getRef(Innermost))
  checkpoint.nesting = { checkpoint, backend, outer, fiber: undefined, arrivedIn: undefined }
}

/** A store runs work on a second fiber, which stands in for the caller's. */
export const standsFor: WeakMap<AnyFiber, AnyFiber> = new WeakMap()

export const callerOf = (fiber: AnyFiber): AnyFiber => standsFor.get(fiber) ?? fiber

export const runUnder = <A, E, R>(nesting: Nesting, work: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  onFiber((fiber) => {
    nesting.fiber = callerOf(fiber)
    return Effect.provideService(work, Innermost, nesting)
  })

/** The first open checkpoint of one primitive, through any handle, that passes a test, from one outwards. */
export const findUnder = (
  backend: AnyBackend,
  from: Nesting | undefined,
  test?: (nesting: Nesting) => boolean
): Nesting | undefined => {
  let nesting = firstOpen(from)
  while (nesting !== undefined && (nesting.backend.identity !== backend.identity || test?.(nesting) === false)) {
    nesting = firstOpen(nesting.outer)
  }
  return nesting
}

const isUnsettled = ({ backend, checkpoint }: Nesting): boolean => backend.isSettled?.(checkpoint) !== true

const isHeldHere = (nesting: Nesting): boolean => nesting.checkpoint.status !== "handedOff" && isUnsettled(nesting)

/**
 * The job that new work comes from, where the policy asks. Only a store knows whether a checkpoint that was handed off
 * is still open, so one that is held here is preferred.
 */
export const enclosingCheckpoint = (backend: AnyBackend, from: Nesting | undefined): OpenCheckpoint | undefined =>
  from === undefined || backend.config.whileDraining === "accept"
    ? undefined
    : (findUnder(backend, from, isHeldHere) ?? findUnder(backend, from, isUnsettled))?.checkpoint
