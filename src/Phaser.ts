/**
 * A barrier whose parties come and go between phases. It runs on fibers only.
 *
 * Pick `Barrier` when the number of parties is fixed.
 *
 * @module
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type * as Checkpoint from "./Checkpoint.ts"
import type { Cancelled, WaitError } from "./Errors.ts"
import { withServices } from "./internal/fibers/actionQueue.ts"
import { PhaserBackend } from "./internal/fibers/phaserBackend.ts"
import { checkCount, checkEffect, checkOptions, configure, show } from "./internal/input.ts"
import * as Members from "./internal/members/members.ts"
import { waitable } from "./internal/members/waiting.ts"
import { checkpointMembers } from "./internal/members/work.ts"
import { barrierRules } from "./internal/rules/barrierRules.ts"
import type { CheckpointImpl } from "./internal/core/checkpointImpl.ts"
import { Handle } from "./internal/core/handle.ts"
import { Innermost } from "./internal/core/nesting.ts"
import type { OpenCheckpoint } from "./internal/core/openCheckpoints.ts"
import type * as Primitive from "./Primitive.ts"

/**
 * A phase ends when every registered party has arrived. A party that leaves with success is no longer waited for, and
 * that ends the phase if the rest have arrived. A party that leaves with a failure breaks the phaser for good.
 *
 * In a snapshot, `pending` names the parties that have not arrived.
 */
export interface Phaser extends Primitive.Observable {
  /**
   * Registers a party before forking, hands it to the work, and makes it leave with the fiber's exit. The new party
   * joins the open phase. If the caller is a party that has not arrived, that phase cannot end in between.
   */
  readonly fork: <A, E, R>(
    work: (party: Party) => Effect.Effect<A, E, R>,
    options?: Primitive.ForkOptions
  ) => Effect.Effect<Fiber.Fiber<A, E>, never, R>
  /** Joins the open phase. The party leaves when the scope closes, or when the fiber that registered it fails. */
  readonly register: (options?: Checkpoint.Options) => Effect.Effect<Party, never, Scope.Scope>
  /**
   * Suspends until that phase has ended, without taking part in it. Interrupting it removes this waiter and changes
   * nothing else.
   */
  readonly awaitPhase: (generation: number) => Effect.Effect<void, WaitError | Cancelled>
  /** The phase that is open now, without arriving. */
  readonly generation: Effect.Effect<number>
}

/**
 * One party. It arrives at most once in each phase. `wait` and `waitFor` arrive, then suspend until the phase ends.
 * An interruption or a timeout withdraws the arrival, unless every party has arrived or this party has called `arrive`.
 */
export interface Party extends Primitive.Waitable<Primitive.Passage> {
  /** Arrives without suspending, and yields the phase's generation. Pass that to `awaitPhase` to wait later. */
  readonly arrive: Effect.Effect<number, WaitError | Cancelled>
}

/** Options of a phaser. */
export interface Options<out R = never> extends Primitive.Options {
  /**
   * Runs once for each phase in which a party arrived, after all have arrived and before any of their waits returns.
   * Actions never overlap. If one fails, is interrupted, or waits for a phase that has not ended, the phaser breaks.
   */
  readonly action?: Effect.Effect<unknown, unknown, R> | undefined
}

const rules = /* @__PURE__ */ barrierRules("Phaser")

/** `make` outside an Effect, for a module-level constant. */
export const makeUnsafe = (options?: Options): Phaser => {
  // A phaser has no policies, so any that a caller without types passes are left out.
  const config = configure(rules, { name: checkOptions(options)?.name })
  const initialParties = 0
  const backend = new PhaserBackend(config, initialParties, options?.action)
  const handle = new Handle(backend)
  const taking = checkpointMembers(handle, Members.neverRefuses)
  const partyOf = (checkpoint: OpenCheckpoint): Party =>
    Members.withIdentity({
      ...waitable(handle, (fiber) => backend.enterAs(checkpoint, fiber)),
      arrive: Effect.withFiber((fiber) => backend.arrive(checkpoint, fiber))
    })
  return Members.withIdentity({
    ...Members.observable(handle),
    fork: (work, options) => {
      if (typeof work !== "function") {
        return Effect.die(new TypeError(`The work of Phaser.fork must be a function of the party, got ${show(work)}`))
      }
      const asParty = Effect.withFiber((fiber) => {
        // This runs under the checkpoint that `taking.fork` took, so `Innermost` has that checkpoint's nesting.
        const { checkpoint } = fiber.getRef(Innermost)!
        return checkEffect("What the work of Phaser.fork returns", work(partyOf(checkpoint)))
      })
      return taking.fork(asParty, options)
    },
    generation: Members.generation(handle),
    register: (options) => Effect.map(taking.checkpoint(options), (taken) => partyOf(taken as CheckpointImpl<never>)),
    awaitPhase: (generation) =>
      waitable(handle, (fiber) => backend.enterAsOutsider(checkCount("Phaser.awaitPhase", generation), fiber)).wait
  })
}

/** A phaser with no parties, at generation 0. */
export const make = <R = never>(options?: Options<R>): Effect.Effect<Phaser, never, R> =>
  Effect.map(withServices(options?.action), (action) => makeUnsafe({ ...checkOptions(options), action }))

/** The service key. Declare your own key for a second phaser. */
export const Phaser: Context.Service<Phaser, Phaser> = /* @__PURE__ */ Context.Service("effect-barriers/Phaser")

/** Provides a new phaser under the service key. */
export const layer = <R = never>(options?: Options<R>): Layer.Layer<Phaser, never, R> =>
  Layer.effect(Phaser, make(options))
