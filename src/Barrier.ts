/**
 * A fixed number of parties meet, again and again. Each needs a fiber of its own, because each suspends.
 *
 * Pick `PoolBarrier` for work on a pool, and `Phaser` when parties come and go.
 *
 * @module
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { ActionBackend } from "./internal/fibers/actionBackend.ts"
import { withServices } from "./internal/fibers/actionQueue.ts"
import { checkCount, checkOptions, configure } from "./internal/input.ts"
import * as Members from "./internal/members/members.ts"
import { waitable } from "./internal/members/waiting.ts"
import { barrierRules } from "./internal/rules/barrierRules.ts"
import { cancel, restart } from "./internal/rules/counterRules.ts"
import type { Rules } from "./internal/rules/rules.ts"
import { hasSomeoneLeft } from "./internal/rules/tally.ts"
import type { AnyFiber } from "./internal/core/currentFiber.ts"
import { type Backend, isWaiter, type Waiting } from "./internal/core/backend.ts"
import { Handle } from "./internal/core/handle.ts"
import { findAround } from "./internal/core/scopedWork.ts"
import { quote } from "./internal/text.ts"
import type * as Primitive from "./Primitive.ts"

/**
 * `wait` arrives, and suspends until all the parties have. The last to arrive is the leader. If more fibers wait than
 * the barrier has parties, they pass in groups of that size. An interrupted or timed-out waiter withdraws its arrival,
 * unless its generation has already tripped.
 *
 * A party that takes a checkpoint is a member. If a member's checkpoint fails, the barrier breaks, so nobody waits for
 * a party that died between rounds. Present and future waits then fail with `Broken`. `E` is the back end's error.
 */
export interface Barrier<out E = never> extends Primitive.Primitive<Primitive.Passage, never, E> {
  /**
   * Fails the present waiters with `Cancelled` and starts clean: not broken, not cancelled, and with no members.
   * Generations go on from the number they had reached.
   */
  readonly reset: Effect.Effect<void, E>
  /** The generation that is open now, without arriving. It is also the number of generations that have tripped. */
  readonly generation: Effect.Effect<number, E>
}

/** The options that every back end takes. */
export interface BaseOptions extends Primitive.Options {
  /** What an interrupted or timed-out waiter does: withdraw its arrival, the default, or break the barrier. */
  readonly onInterrupt?: "withdraw" | "break" | undefined
  /**
   * What happens once a member has ended with success. With `"continue"`, the default, others may take its place. With
   * `"break"`, for a fixed crew, every wait that suspends or would suspend fails with `Broken`, which names the member.
   */
  readonly onLeave?: "continue" | "break" | undefined
}

/** The options on fibers. */
export interface Options<out R = never> extends BaseOptions {
  /**
   * Runs once for each generation, after all have arrived and before any of their waits returns. Actions never overlap.
   * The barrier breaks if the action fails, if the action or its generation's leader is interrupted, or if the action
   * waits on this barrier.
   */
  readonly action?: Effect.Effect<unknown, unknown, R> | undefined
}

/** @internal */
export const rules: Rules = {
  ...barrierRules("Barrier"),
  changes: { cancel, restart },
  resetReason: "the barrier was reset",
  stall: {
    isLikely: (tally) => {
      // With no more members than arrivals, no member is still on its way.
      const arrivals = tally.initial - tally.count
      return hasSomeoneLeft(tally) && tally.open <= arrivals
    },
    explain: ({ leaver }) =>
      `${quote(leaver)} has left. If the crew is fixed, pass onLeave: "break", so that the wait fails.`
  }
}

/**
 * Begins a wait. If the fiber runs under a member's checkpoint, records that the member has arrived, so that a snapshot
 * does not list the member as pending.
 */
const arrive = <E>(backend: Backend<Primitive.Passage, E>, fiber: AnyFiber): Waiting<Primitive.Passage, E> => {
  // Reading the context is skipped when there are no members. Only on fibers is the tally current enough to tell.
  const hasNoMembers: boolean = backend instanceof ActionBackend && backend.tally.open === 0
  if (hasNoMembers) return backend.enter(fiber)
  const member = findAround(backend, fiber)
  const waiting = backend.enter(fiber, member?.checkpoint)
  if (member === undefined || !isWaiter(waiting)) return waiting
  // A full count means that this arrival tripped the generation, and the fiber only awaits the action. The next
  // generation is already open, and the member has not arrived in that one.
  if (backend.tally.count === backend.tally.initial) return waiting
  member.arrivedIn = backend.tally.generation
  return {
    outcome: waiting.outcome,
    leave: (cause) => {
      member.arrivedIn = undefined
      return waiting.leave(cause)
    }
  }
}

/** @internal */
export const fromHandle = <E>(handle: Handle<Primitive.Passage, E>, passes?: () => boolean): Barrier<E> =>
  Members.withIdentity({
    ...Members.primitive(
      handle,
      Members.neverRefuses,
      waitable(handle, (fiber) => arrive(handle.backend, fiber), passes)
    ),
    generation: Members.generation(handle),
    reset: Members.plainOperation(handle, "restart", Members.noAnswer)
  })

/** `make` outside an Effect, for a module-level constant. Throws a `RangeError` for a bad number of parties. */
export const makeUnsafe = (parties: number, options?: Options): Barrier => {
  const backend = new ActionBackend(configure(rules, options), checkCount("Barrier.make", parties), options?.action)
  const { tally } = backend
  // Without an action, the last party to arrive never suspends.
  const passes = options?.action ? undefined : () => tally.count <= 1
  return fromHandle(new Handle(backend), passes)
}

/** A barrier for `parties` fibers. With 0 or 1, every wait passes alone as the leader. */
export const make = <R = never>(parties: number, options?: Options<R>): Effect.Effect<Barrier, never, R> =>
  Effect.map(withServices(options?.action), (action) => makeUnsafe(parties, { ...checkOptions(options), action }))

/** The service key. Declare your own key for a second barrier. */
export const Barrier: Context.Service<Barrier, Barrier> = /* @__PURE__ */ Context.Service("effect-barriers/Barrier")

/** Provides a new barrier under the service key. */
export const layer = <R = never>(parties: number, options?: Options<R>): Layer.Layer<Barrier, never, R> =>
  Layer.effect(Barrier, make(parties, options))
