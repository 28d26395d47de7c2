/**
 * A `PoolBarrier`'s rounds. They follow one another in the same stored state, one epoch each. The open round is under
 * a lease, and a round that has closed answers from its last report, since the store has moved on.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { StoreError } from "../../Errors.ts"
import { Handle } from "../core/handle.ts"
import { warn } from "../core/warnings.ts"
import { type Config, stateOf } from "../rules/rules.ts"
import { promptly } from "./client.ts"
import type { StoreReport } from "./protocol.ts"
import { Session } from "./session.ts"
import { StoreBackend } from "./storeBackend.ts"

const finalResultsOf = (config: Config, report: StoreReport): Session["finalResults"] => ({
  change: "ended",
  issue: "ended",
  settle: "late",
  read: null,
  pending: [],
  report,
  enter: stateOf(report.tally, config) === "released" ? "released" : report
})

const closeRound = (config: Config, session: Session): Effect.Effect<void> => {
  // Work that outlives the round has nothing left to change. If the store never hears of this, the lease's expiry
  // frees the barrier.
  session.lease.clear()
  // In two requests: the store remembers every result of a request that writes, and a report can be large.
  const reportThenDeactivate = session.submit(["report"], (report) => {
    session.finalResults = finalResultsOf(config, report)
    return session.submit(["deactivate"])
  })
  const closing = Effect.orElseSucceed(Effect.flatten(reportThenDeactivate), () => false)
  const warning = warn(config, "the round lost its lease or its store, and may be unfinished.")
  return Effect.flatMap(promptly(closing, false), (hasClosed) => (hasClosed ? Effect.void : warning))
}

/** Opens a round until the scope closes. Yields nothing if another is open. `barrier` is the barrier's own session. */
export const openRound = (
  config: Config,
  barrier: Session
): Effect.Effect<Handle<void, StoreError> | undefined, StoreError, Scope.Scope> =>
  Effect.suspend(() => {
    const session = new Session(barrier.client, barrier.target)
    const activating = session.ask(["activate"], (granted) => {
      if (granted === null) return undefined
      session.round = granted.epoch
      // The store cancels a round whose lease has expired, and the next request says so.
      session.lease.add({ onLeaseLost: () => session.poll() })
      return new Handle(new StoreBackend<void>(config, session))
    })
    return Effect.acquireRelease(activating, (round) =>
      round === undefined ? Effect.void : closeRound(config, session)
    )
  })
