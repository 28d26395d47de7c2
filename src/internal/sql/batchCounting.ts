/**
 * Has the engine count what a caller's transaction has just committed, without waiting for the batch's next request.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { onSystemClock } from "../store/client.ts"
import { lookRequest, unwatchedCopy } from "../store/protocol.ts"
import type { ApplyRequest } from "./applyRequest.ts"
import { selfWatched } from "./database.ts"

/**
 * Commits on one name that come close together share a request. If that request fails, the next request on the batch
 * counts the journal.
 */
export const makeCountJournalSoon = (
  apply: ApplyRequest,
  leaseMillis: number,
  scope: Scope.Scope
): ((name: string) => Effect.Effect<void>) => {
  const namesBeingCounted = new Set<string>()
  const namesWithNewEntries = new Set<string>()

  const countWhileThereIsMore = Effect.fnUntraced(function* (name: string): Effect.fn.Return<void> {
    // The request has no lease, but the engine needs `leaseMillis` to set the batch's `lookAt` and expiry.
    const request = { ...lookRequest(name), leaseMillis }
    while (namesWithNewEntries.delete(name))
      yield* Effect.ignore(selfWatched((watcher) => apply(request, unwatchedCopy.sentAt, watcher)))
    namesBeingCounted.delete(name)
  })

  return (name) =>
    Effect.suspend(() => {
      namesWithNewEntries.add(name)
      if (namesBeingCounted.has(name)) return Effect.void
      namesBeingCounted.add(name)
      return Effect.asVoid(Effect.forkIn(onSystemClock(countWhileThereIsMore(name)), scope))
    })
}
