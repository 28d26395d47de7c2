/**
 * A `PoolBarrier`'s rounds. They follow one another in the same stored state, one epoch each. The open round is under
 * a lease, and a round that has closed answers from its last report, since the store has moved on.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { StoreError } from "../../Errors.ts"
import { type Config, stateOf } from "../rules/rules.ts"
import { Handle } from "../core/handle.ts"
import { warn } from "../core/warnings.ts"
import { promptly } from "./client.ts"
import { Session } from "./session.ts"
import { StoreBackend } from "./storeBackend.ts"

const close = (config: Config, session: Session): Effect.Effect<void> => {
  // Stragglers have nothing left to change. If this never reaches the store, the lease's expiry frees the barrier.
  session.lease.clear()
  // In two requests, because the store would remember the whole report for a retry of the second.
  const closing = session.submit(["report"], (report) => {
    const enter = stateOf(report.tally, config) === "released" ? "released" : report
    session.known = { change: "ended", issue: "ended", settle: "late", read: null, pending: [], report, enter }
    return session.submit(["deactivate"])
  })
  const wasOpen = Effect.orElseSucceed(Effect.flatten(closing), () => false)
  const warning = warn(config, "the round lost its lease or its store, and may be unfinished.")
  return Effect.flatMap(promptly(wasOpen, false), (closed) => (closed ? Effect.void : warning))
}

type Round = Handle<void, StoreError> | undefined

/** Yields the round, or nothing if another is open. */
export const activate = (
  config: Config,
  { client, instance }: Session
): Effect.Effect<Round, StoreError, Scope.Scope> =>
  Effect.suspend(() => {
    const session = new Session(client, config.name!, config.title, instance)
    const activating = session.ask(["activate"], (granted) => {
      if (granted === null) return undefined
      session.round = granted.epoch
      // The store cancels a round whose lease has expired, and the next request says so.
      session.lease.add({ lose: () => session.poll() })
      return new Handle(new StoreBackend<void>(config, session))
    })
    return Effect.acquireRelease(activating, (round) => (round === undefined ? Effect.void : close(config, session)))
  })
