/** What happens when a store has lost writes that it had acknowledged, as it can in a failover. */
import type { Change } from "../rules/rules.ts"
import { broken, cancelled } from "../rules/tally.ts"
import { lostMessage } from "../store/storeErrors.ts"
import { type Execution, failureOf, noAmount } from "./execution.ts"
import type { Steps } from "./storage.ts"

/**
 * Whether the session knows of a write that is not here. Other sessions' writes can bring the version up again, and the
 * session's own record is kept only for a while, so both are checked. `lastSequence` is the record's `sequence`.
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

/** The state may be wrong, so every wait fails from here on. The loss is one failure, however many sessions notice it. */
export function* breakAfterLoss(execution: Execution): Steps {
  const { now, state } = execution
  state.changedAt = now
  if (state.isLost) return
  state.isLost = true
  yield* execution.apply(breakUnlessCancelled, noAmount, { failure: failureOf("the store", lostMessage) })
}
