/**
 * The twin of `rules/batchRules.ts`. `tally.count` counts the open jobs, `tally.initial` counts all jobs, and a
 * checkpoint is one attempt. A batch is waiting, also at zero, until it is halted.
 *
 * It is one branch of `rules`, and adds `rules.halt`, `rules.count_settled_job`, `rules.settle_job` and
 * `rules.add_failures`.
 */
export const batchRules: string = /* lua */ `
rules.is_final = true

function rules.state_of()
  if tally.halt == NOT_HALTED then return 'waiting' end
  if tally.halt == CANCELLED then return 'cancelled' end
  return tally.failed > 0 and 'failed' or 'released'
end

-- Ends the batch: as SEALED when it is complete, and otherwise with a stop that settles every open job.
function rules.halt(halt)
  if halt ~= SEALED then tally.stops = tally.stops + 1 end
  tally.halt = halt
  tally.count = 0
  execution.is_urgent = true
  return 'ok'
end

function rules.changes.cancel()
  if tally.halt ~= NOT_HALTED then return 'ended' end
  return rules.halt(CANCELLED)
end

-- failures is 1 if the job failed, and 0 if it succeeded.
function rules.count_settled_job(failures)
  tally.count = tally.count - 1
  tally.failed = tally.failed + failures
  return 'ok'
end

-- count_settled_job, and then the stop that 'failFast' asks for.
function rules.settle_job(failures)
  rules.count_settled_job(failures)
  if failures == 1 and meta.onFailure == 'failFast' then return rules.halt(BROKEN) end
  return 'ok'
end

function rules.add_failures(failures)
  tally.failed = tally.failed + failures
  return 'ok'
end
`
