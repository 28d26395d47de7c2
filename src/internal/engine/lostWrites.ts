/** What happens when a store has lost writes that it had acknowledged, as it can in a failover. */
import type { Change } from "../rules/rules.ts"
import { broken, cancelled } from "../rules/tally.ts"
import { lostMessage } from "../store/storeErrors.ts"
import { type Execution, failureOf, noAmount } from "./execution.ts"
import type { Steps } from "./storage.ts"

/**
 * Whether the store lacks a write that it has acknowledged to the session. The version alone cannot tell, since other
 * sessions' writes can bring it up again. The session's stored record alone cannot either, since it is kept only for a
 * while. `lastSequence` is the `sequence` in that record.
 */
export const hasLostWrites = ({ now, request: { seen }, state }: Execution, lastSequence: number): boolean => {
  const lacksOwnWrite = lastSequence < seen.sequence && now < seen.rememberedUntil
  return state.version < seen.version || lacksOwnWrite
}

const breakUnlessCancelled: Change = (tally) => {
  if (tally.halt === cancelled) return "ok"
  tally.halt = broken
  tally.failed++
  return "ok"
}

/**
 * The state may be wrong, so every wait fails from here on. The loss is one failure, however many sessions notice it.
 */
export function* breakAfterLoss(execution: Execution): Steps {
  const { now, state } = execution
  state.changedAt = now
  if (state.isLost) return
  state.isLost = true
  yield* execution.apply(breakUnlessCancelled, noAmount, { failure: failureOf("the store", lostMessage) })
}
