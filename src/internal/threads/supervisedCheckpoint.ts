/** What a worker's end means for a checkpoint that it was given: the checkpoint fails, unless it is settled. */
import type { AnyFiber } from "../core/currentFiber.ts"
import { defect } from "../failureText.ts"
import { attachCheckpoint, type ParsedCheckpoint } from "./handleData.ts"
import type { SupervisedHandle } from "./supervisedHandle.ts"

export const supervisedCheckpoint = (parsed: ParsedCheckpoint, supervisor: AnyFiber): SupervisedHandle => {
  const { sharedCheckpoint } = parsed
  const { context } = supervisor
  const checkpoint = attachCheckpoint(parsed, supervisor)
  return {
    hasOpenWork: () => !sharedCheckpoint.isSettled,
    isSpent: () => sharedCheckpoint.isSettled,
    recordEnd(end) {
      if (sharedCheckpoint.isCounted) return "harmless"
      const cause = end._tag === "Clean" ? defect("The worker exited without settling its checkpoint.") : end.cause
      return checkpoint.settle(cause, context) === true ? "recorded" : "harmless"
    },
    // The checkpoint is counted by now, but the worker may have died before its own `markSettled`.
    close: () => sharedCheckpoint.markSettled()
  }
}
