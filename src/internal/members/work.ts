/** The four ways to put work under a checkpoint, for every primitive and back end. */
import * as Context from "effect/Context"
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
import { Innermost } from "../core/nesting.ts"
import { forkLater, forkNow } from "./forking.ts"

/** Turns a refusing verdict into the primitive's own error. */
export type Refuse<Refusal> = (verdict: Verdict) => Effect.Effect<never, Refusal>

type Options = ForkOptions | undefined

/**
 * The effect of a `track`, which issues the checkpoint and starts its work in one step. It stays in memory for as long
 * as the work runs, and as a class it is smaller than a closure.
 */
class Issuing<A, E2, R, Refusal, E> extends Effectable.Class<A, E2 | Refusal | E, R> {
  readonly #checkpoint: CheckpointImpl<E>
  readonly #work: Effect.Effect<A, E2, R>
  readonly #refuse: Refuse<Refusal>

  constructor(checkpoint: CheckpointImpl<E>, work: Effect.Effect<A, E2, R>, refuse: Refuse<Refusal>) {
    super()
    this.#checkpoint = checkpoint
    this.#work = work
    this.#refuse = refuse
  }

  asEffect(): Effect.Effect<A, E2 | Refusal | E, R> {
    return after(this.#checkpoint.issue(), (verdict): Effect.Effect<A, E2 | Refusal | E, R> =>
      verdict === "ok" ? this.#checkpoint.run(this.#work, false) : this.#refuse(verdict)
    )
  }
}

const alreadyIssued = (): Verdict => "ok"

/** Without a store, the verdict comes at once. */
const issueInProcess = (checkpoint: CheckpointImpl<unknown>): Verdict => checkpoint.issue() as Verdict

type Ways<Refusal, E> = Pick<Primitive<unknown, Refusal, E>, "checkpoint" | "fork" | "reserve" | "track">

/** With `isDetached`, a fork outlives its caller. */
export const ways = <Refusal, E>(
  handle: Handle<unknown, E>,
  refuse: Refuse<Refusal>,
  isDetached: boolean = false
): Ways<Refusal, E> => {
  const make = (fiber: AnyFiber, options: Options): CheckpointImpl<E> => {
    const checkpoint = new CheckpointImpl(handle, checkText("label", checkOptions(options)?.label), fiber)
    if (isDetached && checkpoint.nesting !== undefined) checkpoint.nesting.isBackground = true
    return checkpoint
  }

  /** Nothing can interrupt the caller between taking the checkpoint and `keep`, which finds it an owner. */
  const take = <A, R>(
    options: Options,
    keep: (checkpoint: CheckpointImpl<E>, fiber: AnyFiber) => Effect.Effect<A, Refusal, R>
  ): Effect.Effect<A, Refusal | E, R> =>
    Effect.uninterruptible(
      onFiber((fiber) => {
        const checkpoint = make(fiber, options)
        return after(checkpoint.issue(), (verdict): Effect.Effect<A, Refusal, R> =>
          verdict === "ok" ? keep(checkpoint, fiber) : refuse(verdict)
        )
      })
    )

  return {
    reserve: (options) => take(options, Effect.succeed),
    checkpoint: (options) =>
      Effect.flatMap(Effect.scope, (scope) =>
        take(options, (checkpoint, fiber) => {
          bindToFiber(checkpoint, fiber)
          // The checkpoint's work is whatever the fiber does next. Leaving `Effect.scoped` restores the context.
          if (checkpoint.nesting) fiber.setContext(Context.add(fiber.context, Innermost, checkpoint.nesting))
          return Effect.as(bindToScope(checkpoint, scope), checkpoint)
        })
      ),
    track: (effect, options) =>
      onFiber((fiber) => {
        const checkpoint = make(fiber, options)
        const issuing = new Issuing(checkpoint, checkEffect("The work of track", effect), refuse)
        // The exit handler is in place before the checkpoint is issued, and does nothing if that never happens.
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
      const owner = isDetached ? "nobody" : (options?.scope ?? "caller")
      if (!options?.startImmediately) {
        return take(options, (checkpoint, caller) => forkLater(checkpoint, effect, owner, caller))
      }
      if (handle.backend.remote) {
        // A store's answer takes time, so the checkpoint is issued before there is a fiber.
        return take(options, (checkpoint, caller) => forkNow(checkpoint, effect, owner, caller, refuse, alreadyIssued))
      }
      return onFiber((caller) => forkNow(make(caller, options), effect, owner, caller, refuse, issueInProcess))
    }
  }
}
