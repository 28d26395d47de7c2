/** The four ways to put work under a checkpoint, for every primitive and back end. */
import * as Effect from "effect/Effect"
import * as Effectable from "effect/Effectable"
import type { ForkOptions, Primitive } from "../../Primitive.ts"
import { checkEffect, checkFlag, checkOptions, checkScope, checkText } from "../input.ts"
import type { Verdict } from "../rules/rules.ts"
import { type AnyFiber, onFiber } from "../core/currentFiber.ts"
import { after } from "../core/syncOrEffect.ts"
import { bindToFiber, bindToScope } from "../core/binding.ts"
import { CheckpointImpl } from "../core/checkpointImpl.ts"
import type { Handle } from "../core/handle.ts"
import { forkLater, forkNow } from "./forking.ts"
import { loggedIfUnhandled, type Refuse } from "./refusals.ts"

type Options = ForkOptions | undefined

/**
 * The effect of a `track`, which issues the checkpoint and starts its work in one step. It stays in memory for as long
 * as the work runs, and as a class it is smaller than a closure.
 */
class Issuing<A, E2, R, Refusal, E> extends Effectable.Class<A, E2 | Refusal | E, R> {
  readonly #checkpoint: CheckpointImpl<E>
  readonly #work: Effect.Effect<A, E2, R>
  readonly #refuse: Refuse<Refusal>
  readonly #caller: AnyFiber

  constructor(checkpoint: CheckpointImpl<E>, work: Effect.Effect<A, E2, R>, refuse: Refuse<Refusal>, caller: AnyFiber) {
    super()
    this.#checkpoint = checkpoint
    this.#work = work
    this.#refuse = refuse
    this.#caller = caller
  }

  asEffect(): Effect.Effect<A, E2 | Refusal | E, R> {
    return after(this.#checkpoint.issue(this.#caller), (verdict): Effect.Effect<A, E2 | Refusal | E, R> =>
      verdict === "ok" ? this.#checkpoint.run(this.#work, false) : this.#refuse(verdict)
    )
  }
}

const alreadyIssued = (): Verdict => "ok"

/** The cast is safe, because on fibers and threads `issue` returns the verdict itself, and never an Effect. */
const issueInProcess = (checkpoint: CheckpointImpl<unknown>, caller: AnyFiber): Verdict =>
  checkpoint.issue(caller) as Verdict

type CheckpointMembers<Refusal, E> = Pick<Primitive<unknown, Refusal, E>, "checkpoint" | "fork" | "reserve" | "track">

/** The members that take a checkpoint. With `isDetached`, a fork outlives its caller. */
export const checkpointMembers = <Refusal, E>(
  handle: Handle<unknown, E>,
  refuse: Refuse<Refusal>,
  { isDetached = false }: { readonly isDetached?: boolean } = {}
): CheckpointMembers<Refusal, E> => {
  const refuseFork = loggedIfUnhandled(handle.config, refuse)
  const make = (fiber: AnyFiber, options: Options): CheckpointImpl<E> => {
    const checkpoint = new CheckpointImpl(handle, checkText("label", checkOptions(options)?.label), fiber)
    if (isDetached && checkpoint.nesting !== undefined) checkpoint.nesting.isBackground = true
    return checkpoint
  }

  /**
   * Issues a new checkpoint and passes it to `keep`, which arranges who will settle it. Nothing can interrupt the
   * caller between the two.
   */
  const take = <A, R>(
    options: Options,
    onRefusal: Refuse<Refusal>,
    keep: (checkpoint: CheckpointImpl<E>, fiber: AnyFiber) => Effect.Effect<A, Refusal, R>
  ): Effect.Effect<A, Refusal | E, R> =>
    Effect.uninterruptible(
      onFiber((fiber) => {
        const checkpoint = make(fiber, options)
        return after(checkpoint.issue(fiber), (verdict): Effect.Effect<A, Refusal, R> =>
          verdict === "ok" ? keep(checkpoint, fiber) : onRefusal(verdict)
        )
      })
    )

  return {
    reserve: (options) => take(options, refuse, Effect.succeed),
    checkpoint: (options) =>
      Effect.flatMap(Effect.scope, (scope) =>
        take(options, refuse, (checkpoint, fiber) => {
          bindToFiber(checkpoint, fiber)
          return Effect.as(bindToScope(checkpoint, scope, fiber), checkpoint)
        })
      ),
    track: (effect, options) =>
      onFiber((fiber) => {
        const checkpoint = make(fiber, options)
        const issuing = new Issuing(checkpoint, checkEffect("The work of track", effect), refuse, fiber)
        // The exit handler is in place before the checkpoint is issued, and does nothing if it never is.
        return Effect.onExitPrimitive(issuing, checkpoint.settleFrom.bind(checkpoint))
      }),
    fork: (effect, options) => {
      // Bad input is a defect, as it is inside an Effect. Catching it here saves each fork an `Effect.suspend`.
      try {
        checkEffect("The work of a fork", effect)
        checkScope(options?.scope)
        checkFlag("startImmediately", options?.startImmediately)
      } catch (defect) {
        return Effect.die(defect)
      }
      const lifetime = isDetached ? "detached" : (options?.scope ?? "caller")
      if (!options?.startImmediately) {
        return take(options, refuseFork, (checkpoint, caller) => forkLater(checkpoint, effect, lifetime, caller))
      }
      if (handle.backend.remote) {
        // A store's answer takes time, so the checkpoint is issued before there is a fiber.
        return take(options, refuseFork, (checkpoint, caller) =>
          forkNow(checkpoint, effect, lifetime, caller, refuseFork, alreadyIssued)
        )
      }
      return onFiber((caller) => forkNow(make(caller, options), effect, lifetime, caller, refuseFork, issueInProcess))
    }
  }
}
