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
import { awaitUnlessInterrupted, whenAnswered } from "./patience.ts"
import type { StoreReport } from "./protocol.ts"
import { Session } from "./session.ts"
import { StoreBackend } from "./storeBackend.ts"
import { roles } from "./target.ts"

type Round = Handle<void, StoreError>

/** What each operation yields on a round that has closed with this report. */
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
  // Work that outlives the round has nothing left to change, so the lease is not renewed for that work. If
  // `deactivate` never reaches the store, the lease's expiry frees the barrier.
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
): Effect.Effect<Round | undefined, StoreError, Scope.Scope> =>
  Effect.suspend(() => {
    const session = new Session(barrier.client, { ...barrier.target, role: roles.round })
    const activating = session.submit(["activate"], (granted) => {
      if (granted === null) return undefined
      session.round = granted.epoch
      // The store cancels a round whose lease has expired, and the next request says so.
      session.lease.add({ onLeaseLost: () => session.poll() })
      return new Handle(new StoreBackend<void>(config, session))
    })
    const closeIfOpened = (round: Round | undefined): Effect.Effect<void> =>
      round === undefined ? Effect.void : closeRound(config, session)
    const closeIfOpenedLate = (): void => whenAnswered(session.client, activating, closeIfOpened)
    return Effect.acquireRelease(awaitUnlessInterrupted(session, activating, closeIfOpenedLate), closeIfOpened)
  })
