/**
 * Runs work that stops when its checkpoint is taken away.
 *
 * Effect can interrupt only whole fibers, so the work gets one of its own, and the caller behaves as if it ran the work
 * itself: interruptions are passed on, and the work's exit is the caller's, with the defects of its finalizers.
 */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import { callerOf, standsFor } from "../core/nesting.ts"
import { interruptAll, shallowly } from "../core/scheduling.ts"

export class Loss<E> {
  error: E | undefined
  readonly stops: Set<() => void> = new Set()

  happen(error: E): void {
    this.error ??= error
    for (const stop of this.stops) stop()
  }
}

const withLoss = <A, E, L>(exit: Exit.Exit<A, E>, error: L): Effect.Effect<never, E | L> => {
  const defects = exit._tag === "Failure" ? exit.cause.reasons.filter(Cause.isDieReason) : []
  return Effect.failCause(Cause.fromReasons([...Cause.fail(error).reasons, ...defects]))
}

/** `isFork`: the caller's fiber ends with the work. Otherwise what the work forks lives on, as the caller's would. */
export const runUntilLost = <A, E, R, L>(
  loss: Loss<L>,
  work: Effect.Effect<A, E, R>,
  isFork: boolean
): Effect.Effect<A, E | L, R> =>
  Effect.withFiber((caller) => {
    const start = Deferred.makeUnsafe<void>()
    const ended = Deferred.makeUnsafe<Exit.Exit<A, E>>()
    const end = (exit: Exit.Exit<A, E>): undefined => {
      shallowly(caller, () => Deferred.doneUnsafe(ended, Effect.succeed(exit)))
    }
    const gated = Effect.andThen(Deferred.await(start), work)
    const body = isFork
      ? gated
      : Effect.interruptibleMask((restore) => Effect.awaitAllChildren(restore(Effect.onExitPrimitive(gated, end))))

    return Effect.flatMap(Effect.forkChild(body, { startImmediately: true, uninterruptible: "inherit" }), (fiber) =>
      Effect.uninterruptibleMask(() => {
        const stop = (): void => interruptAll([fiber])
        standsFor.set(fiber, callerOf(caller))
        fiber.addObserver(end)
        loss.stops.add(stop)
        if (loss.error !== undefined) stop()
        shallowly(caller, () => Deferred.doneUnsafe(start, Effect.void))
        // Also in an uninterruptible caller, since the work may have interruptible parts.
        const awaiting = Effect.catchCause(Effect.interruptible(Deferred.await(ended)), () => {
          stop()
          return Deferred.await(ended)
        })
        return Effect.flatMap(awaiting, (exit): Effect.Effect<A, E | L> => {
          loss.stops.delete(stop)
          return loss.error === undefined ? exit : withLoss(exit, loss.error)
        })
      })
    )
  })
