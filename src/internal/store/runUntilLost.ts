/**
 * Runs work that stops when its checkpoint or its job is taken away.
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

/** The event that takes the work's checkpoint or job away. */
export class Loss<Reason> {
  /** Set once the loss has happened. The first reason stays. */
  reason: Reason | undefined
  /** For each run of `runUntilLost` that is under way, the function that interrupts its work. */
  readonly stops: Set<() => void> = new Set()

  happen(reason: Reason): void {
    this.reason ??= reason
    for (const stop of this.stops) stop()
  }
}

/** The reason takes the place of the work's value, errors and interruption. Only the work's defects are kept. */
const failWithLoss = <Reason>(reason: Reason, exit: Exit.Exit<unknown, unknown>): Effect.Effect<never, Reason> => {
  const defects = exit._tag === "Failure" ? exit.cause.reasons.filter(Cause.isDieReason) : []
  return Effect.failCause(Cause.fromReasons([...Cause.fail(reason).reasons, ...defects]))
}

/**
 * Reports the work's exit at once, and then keeps the fiber alive for as long as it has children. A fiber's end would
 * interrupt them, while the children of work that ran on the caller's own fiber would live on.
 */
const outliveChildren = <A, E, R>(
  work: Effect.Effect<A, E, R>,
  onExit: (exit: Exit.Exit<A, E>) => undefined
): Effect.Effect<A, E, R> =>
  Effect.interruptibleMask((restore) => Effect.awaitAllChildren(restore(Effect.onExitPrimitive(work, onExit))))

/** `isFork`: the caller's fiber ends with the work, so whatever the work forks may end with it too. */
export const runUntilLost = <A, E, R, Reason>(
  loss: Loss<Reason>,
  work: Effect.Effect<A, E, R>,
  isFork: boolean
): Effect.Effect<A, E | Reason, R> =>
  Effect.withFiber((caller) => {
    const mayStart = Deferred.makeUnsafe<void>()
    const ended = Deferred.makeUnsafe<Exit.Exit<A, E>>()
    const onExit = (exit: Exit.Exit<A, E>): undefined => {
      shallowly(caller, () => Deferred.doneUnsafe(ended, Effect.succeed(exit)))
    }
    // The work must not take a step before the loss can stop it and `standsFor` has its fiber.
    const heldBack = Effect.andThen(Deferred.await(mayStart), work)
    const body = isFork ? heldBack : outliveChildren(heldBack, onExit)
    const forking = Effect.forkChild(body, { startImmediately: true, uninterruptible: "inherit" })

    return Effect.flatMap(forking, (fiber) =>
      Effect.uninterruptibleMask(() => {
        const stop = (): void => interruptAll([fiber])
        standsFor.set(fiber, callerOf(caller))
        fiber.addObserver(onExit)
        loss.stops.add(stop)
        if (loss.reason !== undefined) stop()
        shallowly(caller, () => Deferred.doneUnsafe(mayStart, Effect.void))
        // Even an uninterruptible caller passes an interruption on, since the work may have interruptible parts.
        const awaitExit = Effect.catchCause(Effect.interruptible(Deferred.await(ended)), () => {
          stop()
          return Deferred.await(ended)
        })
        return Effect.flatMap(awaitExit, (exit): Effect.Effect<A, E | Reason> => {
          loss.stops.delete(stop)
          return loss.reason === undefined ? exit : failWithLoss(loss.reason, exit)
        })
      })
    )
  })
