/**
 * The rules of `Batch`, which the stores need without that module. The count is of the open jobs, `initial` of all
 * jobs, and a checkpoint is one attempt. A batch is waiting, also at zero, until it is halted, and that is final.
 */
import { counterRules } from "./counterRules.ts"
import type { Change, Rules } from "./rules.ts"
import { broken, cancelled, notHalted, sealed } from "./tally.ts"

/** The amount is the `halt`. Stopping settles every open job. */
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
export const settleJob: Change = (tally, config, failed) => {
  tally.count--
  tally.failed += failed
  return failed === 1 && config.onFailure === "failFast" ? halt(tally, config, broken) : "ok"
}

export const addFailures: Change = (tally, _config, failures) => {
  tally.failed += failures
  return "ok"
}

export const batchRules: Rules = {
  ...counterRules("Batch"),
  stateOf: ({ failed, halt }) =>
    halt === notHalted ? "waiting" : halt === cancelled ? "cancelled" : failed > 0 ? "failed" : "released",
  changes: { cancel: (tally, config) => (tally.halt === notHalted ? halt(tally, config, cancelled) : "ended") },
  checkIn: (tally) => {
    tally.open--
    return "ok"
  },
  announces: (before, after) => after.halt !== before.halt,
  // Its jobs may be anywhere in a queue, and `idleLimit` ends a wait that nobody works for.
  stall: undefined
}
