/**
 * The rules of `Batch`, which the stores need without that module. The count is of the open jobs, `initial` of all
 * jobs, and a checkpoint is one attempt. A batch is waiting, also at zero, until it is halted, and that is final.
 */
import { counterRules } from "./counterRules.ts"
import type { Change, Rules } from "./rules.ts"
import { broken, cancelled, notHalted, sealed } from "./tally.ts"

/** Ends the batch, with the amount as its `Tally.halt`. Unless that is `sealed`, running attempts are stopped too. */
export const halt: Change = (tally, _config, how) => {
  if (how !== sealed) tally.stops++
  tally.halt = how
  tally.count = 0
  return "ok"
}

export const addJobs: Change = (tally, _config, jobs) => {
  tally.count += jobs
  tally.initial += jobs
  return "ok"
}

/** Jobs that a transaction added while the batch was being stopped. */
export const addStoppedJobs: Change = (tally, _config, jobs) => {
  tally.initial += jobs
  return "ok"
}

/** The amount is 1 if the job failed. */
export const countSettledJob: Change = (tally, _config, failed) => {
  tally.count--
  tally.failed += failed
  return "ok"
}

/** `countSettledJob`, and then the stop that `"failFast"` asks for. */
export const settleJob: Change = (tally, config, failed) => {
  countSettledJob(tally, config, failed)
  return failed === 1 && config.onFailure === "failFast" ? halt(tally, config, broken) : "ok"
}

export const addFailures: Change = (tally, _config, failures) => {
  tally.failed += failures
  return "ok"
}

export const batchRules: Rules = {
  ...counterRules("Batch"),
  isFinal: true,
  stateOf: (tally) => {
    if (tally.halt === notHalted) return "waiting"
    if (tally.halt === cancelled) return "cancelled"
    return tally.failed > 0 ? "failed" : "released"
  },
  changes: { cancel: (tally, config) => (tally.halt === notHalted ? halt(tally, config, cancelled) : "ended") },
  checkIn: (tally) => {
    tally.open--
    return "ok"
  },
  announces: (before, after) => after.halt !== before.halt,
  // A batch with no running attempt is not stalled: its jobs may be in a queue. If not, `idleLimit` ends it.
  stall: undefined
}
