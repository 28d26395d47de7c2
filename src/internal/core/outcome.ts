/** Turns a primitive's state into what its waiters get. */
import * as Effect from "effect/Effect"
import { Cancelled, WaitError } from "../../Errors.ts"
import type { Config, Report } from "../rules/rules.ts"
import { cancelled } from "../rules/tally.ts"
import type { AnyBackend, WaitFailure } from "./backend.ts"

/** The `label` in `Broken` when `onInterrupt` is `"break"` and a waiter leaves. */
export const waiterLabel = "a waiting party"

/** For each error of a wait: its primitive's identity, and the number of the latest failure that it reports. */
export const raised: WeakMap<object, { readonly by: unknown; readonly upTo?: number }> = new WeakMap()

export const succeedWith = <A>({ rules }: Config, generation: number, isLeader: boolean): Effect.Effect<A> =>
  (rules.passage ? Effect.succeed(rules.passage(generation, isLeader)) : Effect.void) as Effect.Effect<A>

/** The error is built by the first waiter that runs, not by the worker that checked in. */
export const failWith = ({ config, identity }: AnyBackend, report: Report): Effect.Effect<never, WaitFailure> => {
  const { failures, reason, tally } = report
  let error: WaitFailure | undefined
  return Effect.suspend(() => {
    error ??=
      tally.halt === cancelled
        ? new Cancelled({ primitive: config.title, reason, failures })
        : new WaitError({ primitive: config.title, reason: config.rules.explain(report) })
    raised.set(error, { by: identity, ...(tally.halt !== cancelled && { upTo: tally.failed }) })
    return Effect.fail(error)
  })
}
