/** Turns a primitive's state into what its waiters get. */
import * as Effect from "effect/Effect"
import { Cancelled, WaitError } from "../../Errors.ts"
import type { Config, Report } from "../rules/rules.ts"
import { cancelled } from "../rules/tally.ts"
import type { AnyBackend, WaitFailure } from "./backend.ts"

/** The `label` in `Broken` when `onInterrupt` is `"break"` and a waiter leaves. */
export const waiterLabel = "a waiting party"

/** Where an error of a wait came from. */
interface Origin {
  /** The `identity` of the primitive's back end. */
  readonly by: unknown
  /** The number of the latest failure that the error reports. Only a `WaitError` has one. */
  readonly upTo?: number
}

/** The errors that waits have failed with. It lets the library recognise such an error when it comes back. */
export const raised: WeakMap<object, Origin> = new WeakMap()

/**
 * Where the error came from, or `undefined` if no wait raised it. The cast is safe, because `WeakMap.get` returns
 * `undefined` for a key that is not an object.
 */
export const originOf = (error: unknown): Origin | undefined => raised.get(error as object)

/** What a wait yields. `A` is `Passage` where the rules have a `passage`, and otherwise `void`. */
export const succeedWith = <A>({ rules }: Config, generation: number, isLeader: boolean): Effect.Effect<A> =>
  (rules.passage ? Effect.succeed(rules.passage(generation, isLeader)) : Effect.void) as Effect.Effect<A>

const makeError = ({ config, identity }: AnyBackend, report: Report): WaitFailure => {
  const { failures, reason, tally } = report
  if (tally.halt === cancelled) {
    const error = new Cancelled({ primitive: config.title, reason, failures })
    raised.set(error, { by: identity })
    return error
  }
  const error = new WaitError({ primitive: config.title, reason: config.rules.explain(report) })
  raised.set(error, { by: identity, upTo: tally.failed })
  return error
}

/**
 * Fails with the `WaitError` or `Cancelled` for the report. The first waiter that runs the effect builds the error, so
 * the worker whose check-in ended the wait does not pay for that.
 */
export const failWith = (backend: AnyBackend, report: Report): Effect.Effect<never, WaitFailure> => {
  let error: WaitFailure | undefined
  return Effect.suspend(() => {
    error ??= makeError(backend, report)
    return Effect.fail(error)
  })
}
