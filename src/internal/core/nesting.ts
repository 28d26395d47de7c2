/**
 * Which checkpoints a fiber runs under. The innermost is in the fiber's context, so the fibers of a timeout, a race or
 * a fork inherit it. That costs a change of context for each piece of work, so only primitives that ask keep it.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { type Config, isCycle } from "../rules/tally.ts"
import type { Core } from "./core.ts"
import { type AnyFiber, onFiber } from "./step.ts"
import type { Ticket } from "./ticket.ts"

export interface Frame {
  readonly ticket: Ticket<unknown>
  outer: Frame | undefined
  /** The fiber that runs the work of a `fork`, `track` or `use`. */
  fiber: AnyFiber | undefined
  /** The generation in which this member waits at its barrier. */
  arrivedIn: number | undefined
}

/** The key is this copy's own, since another copy of the package may have other frames. */
const Innermost = /* @__PURE__ */ Context.Reference<Frame | undefined>(`effect-barriers/Frame/${Math.random()}`, {
  defaultValue: () => undefined
})

export const keepsFrames = (config: Config): boolean =>
  config.onFailure === "failFast" || isCycle(config) || config.kind === "ShutdownBarrier"

/** Skips the frames of checkpoints that have settled, or that other work has taken over. */
export const firstOpen = (frame: Frame | undefined): Frame | undefined => {
  while (frame !== undefined && frame.ticket.frame !== frame) frame = frame.outer
  return frame
}

/** Puts the ticket under the checkpoints that the fiber runs under. */
export const nest = (ticket: Ticket<unknown>, fiber: AnyFiber): void => {
  if (!keepsFrames(ticket.core.config)) return
  ticket.frame = undefined
  ticket.frame = { ticket, outer: firstOpen(fiber.getRef(Innermost)), fiber: undefined, arrivedIn: undefined }
}

/** A store runs work on a second fiber, which stands in for the caller's. */
export const standsFor: WeakMap<AnyFiber, AnyFiber> = new WeakMap()

export const callerOf = (fiber: AnyFiber): AnyFiber => standsFor.get(fiber) ?? fiber

export const runUnder = <A, E, R>({ frame }: Ticket<unknown>, work: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  frame === undefined
    ? work
    : onFiber((fiber) => {
        frame.fiber = callerOf(fiber)
        return Effect.provideService(work, Innermost, frame)
      })

/** For a scoped checkpoint, whose work is whatever the fiber does next. Closing the scope restores the context. */
export const continueUnder = ({ frame }: Ticket<unknown>, fiber: AnyFiber): void => {
  if (frame !== undefined) fiber.setContext(Context.add(fiber.context, Innermost, frame))
}

/** The open frames of one primitive, through any handle, from a frame outwards. */
export function* framesOf(core: Core<unknown, unknown>, from: Frame | undefined): Generator<Frame, undefined> {
  for (let frame = firstOpen(from); frame !== undefined; frame = firstOpen(frame.outer)) {
    if (frame.ticket.core.identity === core.identity) yield frame
  }
}

export const innermostOf = (fiber: AnyFiber): Frame | undefined => fiber.getRef(Innermost)

/** The checkpoint of this primitive that the fiber runs under. */
export const memberOf = (core: Core<unknown, unknown>, fiber: AnyFiber): Frame | undefined => {
  const innermost = innermostOf(fiber)
  return innermost && framesOf(core, innermost).next().value
}
