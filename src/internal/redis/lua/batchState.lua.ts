import { listLimit } from "../../rules/tally.ts"
import { lostJobMessage, never, ordersPerMilli, stepBackoffMillis, unsealedMessage } from "../../store/batchProtocol.ts"

/** The field `batch` is a JSON array in this order. The engine's `BatchState` explains them. */
const fields =
  "succeeded failed running doomed sealed abandoned createdAt activeAt lastOrder stepFailures stepAt stepDone".split(
    " "
  )

/**
 * The twin of `batchRules.ts`, and of the engine's `BatchExecution` and `batchOperations`.
 *
 * `QUEUED` has the open jobs. `JOBS` has `s` or `f` for a settled one, and JSON for an open one that has been attempted.
 */
export const batch: string = /* lua */ `
local JOBS, QUEUED, FAILING = KEYS[9], KEYS[10], KEYS[11]
local settings = meta.batch
local stored_batch = call('HGET', STATE, 'batch')
local b = {}
${fields.map((field) => `b.${field}`).join(", ")} =
  unpack(stored_batch and cjson.decode(stored_batch) or { ${fields.map((field) => (field === "createdAt" || field === "activeAt" ? "now" : 0)).join(", ")} })

local function halt(how)
  if how ~= SEALED then t.stops = t.stops + 1 end
  t.halt, t.count, urgent = how, 0, true
  return 'ok'
end

function changes.cancel() return t.halt == NOT_HALTED and halt(CANCELLED) or 'ended' end

local function count_settled(failed)
  t.count, t.failed = t.count - 1, t.failed + failed
  return failed == 1 and fails_fast and halt(BROKEN) or 'ok'
end

local function add_failures(failures)
  t.failed = t.failed + failures
  return 'ok'
end

local SETTLED = { s = 'succeeded', f = 'failed' }

local function look_up(key)
  local stored = call('HGET', JOBS, key)
  if SETTLED[stored] then return SETTLED[stored] end
  if not stored and not call('ZSCORE', QUEUED, key) then return 'missing' end
  if t.halt ~= NOT_HALTED then return b.abandoned == 1 and 'failed' or 'cancelled' end
  return 'open', stored and cjson.decode(stored) or { live = 0 }
end

local function set_live(job, live)
  b.running, job.live = b.running + math.min(live, 1) - math.min(job.live, 1), live
end

local function settle_job(key, job, failure)
  call('ZREM', QUEUED, key)
  if job.error then call('ZREM', FAILING, key) end
  write('HSET', JOBS, key, failure and 'f' or 's')
  if failure then b.failed = b.failed + 1 else b.succeeded = b.succeeded + 1 end
  if job.doomed then b.doomed = b.doomed - 1 end
  t.takeovers, told = t.takeovers + math.min(job.live, 1), told + math.min(job.live, 1)
  set_live(job, 0)
  apply(count_settled, failure and 1 or 0, failure)
end

local function save_job(key, job)
  if job.doomed and job.live == 0 then return settle_job(key, job, job.error) end
  write('HSET', JOBS, key, cjson.encode(job))
end

local function end_attempt(attempt_id, attempt)
  let_go(attempt_id, attempt)
  call('HDEL', CHECKPOINTS, attempt_id)
  call('ZREM', OPEN, attempt_id)
  t.open, changed = t.open - 1, true
end

function settle(attempt_id, attempt)
  end_attempt(attempt_id, attempt)
  b.activeAt = math.max(b.activeAt, math.min(now, t.checkAt))
  local _, job = look_up(attempt.label)
  if not job then return end
  set_live(job, job.live - 1)
  save_job(attempt.label, job)
end

function review()
  if t.halt ~= NOT_HALTED then return end
  if b.sealed == 1 and t.count == 0 then return apply(halt, SEALED) end
  if t.open > 0 or now < b.activeAt + settings.idleMillis then return end
  local listed = t.failed < ${listLimit} and call('ZRANGE', QUEUED, 0, ${listLimit - 1} - t.failed) or {}
  for _, key in ipairs(listed) do
    apply(add_failures, 1, select(2, look_up(key)).error or failure_of(key, '${lostJobMessage}'))
  end
  if t.count == 0 then apply(add_failures, 1, failure_of(nil, '${unsealedMessage}')) end
  apply(add_failures, t.count - #listed)
  b.failed, b.abandoned = b.failed + t.count, 1
  apply(halt, BROKEN)
end

-- Returns the reply's part for the topic's index: when to look at the batch, and whether that may be sooner than before.
function save_batch(has_writes)
  local is_open, needs_step = t.halt == NOT_HALTED, settings.topic ~= nil and b.stepDone == 0
  local idle_at = (t.open > 0 and now or b.activeAt) + settings.idleMillis
  local is_kept = needs_step or is_open
  local expiry = needs_step and ${never} or (is_open and idle_at + lease_ms or now) + settings.retentionMillis
  if is_kept and expiry - t.expiresAt > math.min(1000, settings.retentionMillis / 10) or not is_kept and extended == 1 then
    set_expiry(expiry)
  end
  extended = is_kept and 1 or 0
  local encoded = string.format('[${fields.map(() => "%d").join(",")}]', ${fields.map((field) => `b.${field}`).join(", ")})
  if encoded ~= stored_batch then call('HSET', STATE, 'batch', encoded) end
  if settings.topic == nil then return '' end

  local look_at = b.stepAt
  if not needs_step then
    look_at = ${never}
  elseif is_open then
    look_at = math.min(idle_at, b.doomed > 0 and now + lease_ms or idle_at)
  elseif call('HEXISTS', STATE, 'owner') == 1 then
    look_at = now + lease_ms
  end
  local is_sooner = look_at <= now or (has_writes and is_open and b.doomed > 0)
  return string.format('"look":[%s,%d,%s],', cjson.encode(settings.topic), look_at, tostring(is_sooner))
end

function writes.add(keys)
  local is_open = t.halt == NOT_HALTED
  if not is_open and t.halt ~= SEALED then return reads.report() end
  local stored = (b.succeeded + b.failed > 0 and #keys > 0) and call('HMGET', JOBS, unpack(keys)) or {}
  local closed, scored, size = {}, {}, 0
  local order = math.max(b.lastOrder, (now - b.createdAt) * ${ordersPerMilli} - 1)
  for place, key in ipairs(keys) do
    if SETTLED[stored[place] or ''] then
      closed[#closed + 1] = place - 1
    elseif not is_open then
      return '"finished"'
    else
      order = order + 1
      -- Lua would print the number with an exponent, and slowly.
      scored[size + 1], scored[size + 2], size = string.format('%d', order), key, size + 2
    end
  end
  if is_open then b.activeAt = now end
  if size > 0 then
    local added = write('ZADD', QUEUED, 'NX', unpack(scored))
    b.lastOrder, t.count, t.initial, changed = order, t.count + added, t.initial + added, true
  end
  return '[' .. table.concat(closed, ',') .. ']'
end

function writes.seal()
  if t.halt == NOT_HALTED then b.sealed, b.activeAt = 1, now end
  return 'null'
end

function writes.start(attempt_id, key, process)
  local state, job = look_up(key)
  if not job then return quoted(state) end
  t.issued, t.open, changed = t.issued + 1, t.open + 1, true
  write('ZADD', OPEN, t.issued, attempt_id)
  hold(attempt_id, { label = key, since = now, process = process }, own_lease())
  set_live(job, job.live + 1)
  save_job(key, job)
  return '"open"'
end

function writes.finish(attempt_id, key, ending, failure)
  local attempt = load_checkpoint(attempt_id)
  if attempt then end_attempt(attempt_id, attempt) end
  if t.halt == NOT_HALTED then b.activeAt = now end
  local state, job = look_up(key)
  if not job then return quoted(state) end
  set_live(job, job.live - (attempt and 1 or 0))
  if ending == 'succeeded' then
    settle_job(key, job)
    return '"open"'
  end
  if failure then write('ZADD', FAILING, string.format('%d', ${never} - now), key) end
  if ending == 'failed' and not job.doomed then b.doomed, job.doomed = b.doomed + 1, true end
  job.error = failure or job.error
  save_job(key, job)
  return '"open"'
end

function writes.failJob(key, failure)
  local state, job = look_up(key)
  if job then settle_job(key, job, failure) end
  return quoted(state)
end

local function json_list(items, describe)
  local list = {}
  for index, item in ipairs(items) do list[index] = describe(item) end
  return '[' .. table.concat(list, ',') .. ']'
end

function reads.jobStates(keys) return json_list(keys, function(key) return quoted((look_up(key))) end) end

function reads.pending()
  return json_list(t.halt == NOT_HALTED and call('ZRANGE', QUEUED, 0, ${listLimit - 1}) or {}, function(key)
    local added_at = b.createdAt + math.floor(call('ZSCORE', QUEUED, key) / ${ordersPerMilli})
    return cjson.encode({ label = key, age = math.max(0, now - added_at) })
  end)
end

function reads.progress()
  local running, open = 0, 0
  if t.halt == NOT_HALTED then running, open = b.running, t.count end
  return string.format('{"total":%d,"succeeded":%d,"failed":%d,"running":%d,"queued":%d,"sealed":%s}',
    t.initial, b.succeeded, b.failed, running, open - running, tostring(b.sealed == 1))
end

function reads.details()
  local running = json_list(call('ZRANGE', OPEN, 0, ${listLimit - 1}), function(attempt_id)
    local attempt = load_checkpoint(attempt_id)
    return cjson.encode({ key = attempt.label, process = attempt.process, age = math.max(0, now - attempt.since) })
  end)
  local errors = json_list(call('ZRANGE', FAILING, 0, ${listLimit - 1}), function(key)
    return cjson.decode(call('HGET', JOBS, key)).error
  end)
  local step = settings.topic == nil and 'none' or t.halt == NOT_HALTED and 'waiting' or b.stepDone == 1 and 'done'
    or call('HEXISTS', STATE, 'owner') == 1 and 'running' or 'due'
  return '{"running":' .. running .. ',"errors":' .. errors .. ',"step":"' .. step .. '"}'
end

function writes.startStep(topic)
  if topic ~= settings.topic then return '"other topic"' end
  if t.halt == NOT_HALTED or b.stepDone == 1 or b.stepAt > now or call('HEXISTS', STATE, 'owner') == 1 then return 'false' end
  call('HSET', STATE, 'owner', own_lease())
  return 'true'
end

function writes.finishStep(held, ending)
  if ending == 'succeeded' then b.stepDone = 1 end
  if call('HGET', STATE, 'owner') ~= held then return 'null' end
  call('HDEL', STATE, 'owner')
  if ending == 'retry' then
    b.stepAt = now + math.min(${stepBackoffMillis.longest}, ${stepBackoffMillis.first} * 2 ^ b.stepFailures)
    b.stepFailures = b.stepFailures + 1
  end
  return 'null'
end
`
