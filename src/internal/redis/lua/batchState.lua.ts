import { listLimit } from "../../rules/tally.ts"
import { lostJobMessage, never, unsealedMessage } from "../../store/batchProtocol.ts"

/**
 * The field `batch` of `STATE` is a JSON array of these numbers, in this order. The engine's `BatchState` explains them.
 * `sealed`, `abandoned` and `stepDone` are 0 or 1.
 */
const storedFields = [
  "succeeded",
  "failed",
  "running",
  "doomed",
  "sealed",
  "abandoned",
  "createdAt",
  "activeAt",
  "lastOrder",
  "stepFailures",
  "stepAt",
  "stepDone"
]

const eachField = (toLua: (field: string, index: number) => string, separator = ", "): string =>
  storedFields.map(toLua).join(separator)

/**
 * A batch's jobs and attempts, and when it ends. The twin of the engine's `BatchExecution`.
 *
 * - `QUEUED`, a sorted set, has the key of every open job, in the order added.
 * - `JOBS`, a hash, has `s` for a job that succeeded and `f` for one that failed. For an open job that has been attempted
 *   it has the JSON of the engine's `OpenJob`: `live`, `error` and `doomed`.
 * - `FAILING`, a sorted set, has the keys of the open jobs that have an error, the latest first.
 *
 * An attempt is a checkpoint whose label is its job's key.
 *
 * Needs every fragment up to `leases`, and `batchRules`.
 * Gives those keys, `batch`, `settings`, `SETTLED`, `is_batch_open`, `has_step_owner`, `look_up`, `set_live`,
 * `settle_job`, `save_job`, `end_attempt`, and the functions of `batchFamily`.
 */
export const batchState: string = /* lua */ `
local JOBS, QUEUED, FAILING = KEYS[9], KEYS[10], KEYS[11]
local SETTLED = { s = 'succeeded', f = 'failed' }
local settings = meta.batch

local stored_batch = call('HGET', STATE, 'batch')
local batch
if stored_batch then
  local values = cjson.decode(stored_batch)
  batch = { ${eachField((field, index) => `${field} = values[${index + 1}]`)} }
else
  batch = { ${eachField((field) => `${field} = 0`)} }
  batch.createdAt = now
  batch.activeAt = now
end

local function is_batch_open()
  return tally.halt == NOT_HALTED
end

-- The field 'owner' has the lease under which the finishing step runs.
local function has_step_owner()
  return call('HEXISTS', STATE, 'owner') == 1
end

-- Returns the job's state, and also the job if it is open.
local function look_up(key)
  local stored = call('HGET', JOBS, key)
  if SETTLED[stored] then return SETTLED[stored] end
  if not stored and not call('ZSCORE', QUEUED, key) then return 'missing' end
  -- A batch that stops leaves its open jobs stored as they were.
  if not is_batch_open() then return batch.abandoned == 1 and 'failed' or 'cancelled' end
  return 'open', stored and cjson.decode(stored) or { live = 0 }
end

-- Sets how many of a job's attempts are alive. batch.running counts the jobs that have any.
local function set_live(job, live)
  if job.live > 0 then batch.running = batch.running - 1 end
  if live > 0 then batch.running = batch.running + 1 end
  job.live = live
end

-- The failure is JSON, or nil for a success.
local function settle_job(key, job, failure)
  call('ZREM', QUEUED, key)
  if job.error then call('ZREM', FAILING, key) end
  write('HSET', JOBS, key, failure and 'f' or 's')
  if failure then
    batch.failed = batch.failed + 1
  else
    batch.succeeded = batch.succeeded + 1
  end
  if job.doomed then batch.doomed = batch.doomed - 1 end
  -- The attempts that still run are superseded, as a holder is by a later claim. Their processes watch this count.
  if job.live > 0 then
    tally.takeovers = tally.takeovers + 1
    extra.recorded_takeovers = extra.recorded_takeovers + 1
  end
  set_live(job, 0)
  apply(rules.settle_job, failure and 1 or 0, failure)
end

-- A job whose last attempt has failed waits for its other attempts, since one may yet succeed, and then fails.
local function save_job(key, job)
  if job.doomed and job.live == 0 then
    settle_job(key, job, job.error)
  else
    write('HSET', JOBS, key, cjson.encode(job))
  end
end

local function end_attempt(id, attempt)
  let_go(id, attempt)
  call('HDEL', CHECKPOINTS, id)
  call('ZREM', OPEN, id)
  tally.open = tally.open - 1
  execution.is_changed = true
end

-- An attempt whose lease has expired stops counting as running. Its job stays open for the queue to deliver again.
local function lapse_attempt(id, attempt)
  end_attempt(id, attempt)
  -- During reap, tally.checkAt is the time at which the lease expired.
  batch.activeAt = math.max(batch.activeAt, math.min(now, tally.checkAt))
  local key = attempt.label
  local _, job = look_up(key)
  if not job then return end
  set_live(job, job.live - 1)
  save_job(key, job)
end

-- Fails a batch that has reached its idleLimit, and with it every open job.
local function abandon_batch()
  local open_jobs = tally.count
  local room_in_list = ${listLimit} - tally.failed
  local listed = {}
  if room_in_list > 0 then listed = call('ZRANGE', QUEUED, '0', digits(room_in_list - 1)) end
  for _, key in ipairs(listed) do
    local _, job = look_up(key)
    apply(rules.add_failures, 1, job.error or failure_json(key, '${lostJobMessage}'))
  end
  if open_jobs == 0 then apply(rules.add_failures, 1, failure_json(nil, '${unsealedMessage}')) end
  -- The jobs that no error has room to list are only counted.
  apply(rules.add_failures, open_jobs - #listed)
  batch.failed = batch.failed + open_jobs
  batch.abandoned = 1
  apply(rules.halt, BROKEN)
end

-- Ends a batch that is complete, or that has been idle for too long.
local function review_batch()
  if not is_batch_open() then return end
  if batch.sealed == 1 and tally.count == 0 then
    apply(rules.halt, SEALED)
  elseif tally.open == 0 and now >= batch.activeAt + settings.idleMillis then
    abandon_batch()
  end
end

-- A consumer's look at a finishing step that is not due leaves the batch idle.
local function is_idle_look(results)
  return first_operation == 'startStep' and results[1] ~= 'true'
end

-- The earliest time at which the batch can reach its idleLimit. It is not idle while an attempt runs.
local function idle_at()
  local active_at = tally.open > 0 and now or batch.activeAt
  return active_at + settings.idleMillis
end

-- A batch is kept until it has ended and its finishing step has succeeded, and then for its retention.
local function update_batch_expiry(needs_step)
  local retention = settings.retentionMillis
  if needs_step or is_batch_open() then
    local expiry = needs_step and ${never} or idle_at() + request.leaseMillis + retention
    -- Putting the expiry off takes a command for each key, so it is done only for a gain of a second,
    -- or of a tenth of the retention.
    if expiry - tally.expiresAt > math.min(1000, retention / 10) then set_expiry(expiry) end
    extra.is_extended = true
  elseif extra.is_extended then
    set_expiry(now + retention)
    extra.is_extended = false
  end
end

-- When a consumer of the topic should next look at a batch whose finishing step has not succeeded.
-- Nothing announces that a lease has expired. So if an expiry would fail a doomed job or free the finishing step, the
-- look is at the time when the lease may have expired.
local function next_look_at()
  local lease_may_end_at = now + request.leaseMillis
  if is_batch_open() then
    if batch.doomed > 0 then return math.min(idle_at(), lease_may_end_at) end
    return idle_at()
  end
  if has_step_owner() then return lease_may_end_at end
  return batch.stepAt
end

-- For a batch with a topic, save_batch returns the reply's field 'look', which is the Look of batchTopicIndex.ts.
local function save_batch(is_write)
  local needs_step = settings.topic ~= nil and batch.stepDone == 0
  update_batch_expiry(needs_step)
  local encoded = string.format('[${eachField(() => "%d", ",")}]', ${eachField((field) => `batch.${field}`)})
  if encoded ~= stored_batch then call('HSET', STATE, 'batch', encoded) end
  if settings.topic == nil then return nil end

  local look_at = needs_step and next_look_at() or ${never}
  -- The index must be told if the look is due now, or if this write may have doomed a job.
  local may_be_sooner = look_at <= now or (is_write and is_batch_open() and batch.doomed > 0)
  return string.format('"look":{"topic":%s,"at":%d,"mayBeSooner":%s}',
    cjson.encode(settings.topic), look_at, tostring(may_be_sooner))
end
`

/** A batch's hooks. `serveRequest` says what each is for. */
export const batchFamily: string = /* lua */ `{
  on_lapse = lapse_attempt,
  review = review_batch,
  is_idle_look = is_idle_look,
  save = save_batch
}`
