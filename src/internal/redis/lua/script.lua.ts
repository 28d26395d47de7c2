/**
 * The one script. It takes a primitive's seven keys and one JSON request, applies the request's operations in order,
 * and answers with their results and the tally. Users' text is only ever data in the request.
 *
 * The engine's `serve` is its twin.
 */
import { batch } from "./batch.lua.ts"
import { bulk } from "./bulk.lua.ts"
import { recalling, recording } from "./history.lua.ts"
import { leases } from "./leases.lua.ts"
import { load } from "./load.lua.ts"
import { commonOperations, otherOperations } from "./operations.lua.ts"
import { announces, commonRules, otherRules } from "./rules.lua.ts"

const run = /* lua */ `
local stops, draining, takeovers, was_waiting = t.stops, t.draining, t.takeovers, state_of() == 'waiting'
local last_sequence, answer, this_call
if last_call then last_sequence, answer = string.match(last_call, '^(%d+) %d+ (.*)$') end
last_sequence = tonumber(last_sequence) or 0
-- A duplicate that was delayed past its successor. Nobody awaits it.
if sequence < last_sequence then answer = '"lease":"","results":[]' end
local is_new = sequence > last_sequence

-- The handle knows of a change that is not here, as after a failover. Other writers can make up the version, and the
-- handle's own record is kept only for a while, so both are checked.
local is_behind = is_new and (version < seen_version or (last_sequence < written_sequence and now < remembered_until))
-- Removing must write nothing on the way, since a full Redis would refuse that.
local is_removal = operations[1][1] == 'remove' or operations[1][1] == 'instance'
local is_due = t.checkAt > 0 and t.checkAt <= now and not is_removal
local is_common = not is_due and not is_behind and not is_batch and lease == ''
for index = 1, is_common and #operations or 0 do
  local name, subject = operations[index][1], operations[index][2]
  is_common = is_common and (name == 'read' or (name == 'change' and changes[subject]))
end
if not is_common then define_the_rest() end

local has_writes = false
for index = 1, #operations do has_writes = has_writes or writes[operations[index][1]] ~= nil end
-- A client can deliver a request so late that its first delivery has been forgotten.
if is_new and has_writes and math.abs(now - sent_at) > memory_ms / 5 then
  return refuse('Stale', string.format('%d', now))
end
-- Checking every command each time would cost too much. Without these, a checkpoint would be left half settled.
local needs_all = may and not is_common and not is_removal and (has_writes or is_due)
if needs_all and not (may('HSET', STATE, '', '') and may('HDEL', STATE, '') and may('ZADD', OPEN, '', '') and may('ZREM', OPEN, '')) then
  return refuse('Denied', 'one of HSET, HDEL, ZADD and ZREM')
end
if is_due then reap() end
if is_batch and not is_removal then review() end

local is_look = false
if is_behind then
  notice_loss()
  version, answer = math.max(version, seen_version), '"lease":"","results":"lost"'
elseif is_new then
  if lease ~= '' then lease = renew_lease() end
  local results = {}
  for index = 1, #operations do
    local operation = operations[index]
    results[index] = (writes[operation[1]] or reads[operation[1]])(unpack(operation, 2))
  end
  if is_batch and not removed then review() end
  -- A consumer's look at a step that is not due leaves the batch idle.
  is_look = operations[1][1] == 'startStep' and results[1] ~= 'true'
  answer = '"lease":"' .. lease .. '","results":[' .. table.concat(results, ',') .. ']'
end
if is_behind or (is_new and has_writes and not removed) then
  if not last_call or is_due then set_deadline(session_field, now + memory_ms) end
  this_call, version = string.format('%d %d ', sequence, now + memory_ms) .. answer, version + 1
  if not is_look then changed_at = now end
end

-- A latch or a shutdown barrier that has ended is no longer in use, unless work still runs under it.
local waiting = state_of() == 'waiting'
local was_extended = extended
local in_use = retention_ms > 0 and (not is_final or was_waiting or lease ~= '' or t.expiresAt == 0)
local look = is_batch and not is_removal and save_batch(has_writes) or ''
if in_use and not is_batch then
  -- The state outlives the deadlines of its open checkpoints, or a later joiner would find no trace of them.
  if lease ~= '' and t.open > 0 and 2 * lease_ms > retention_ms then
    last_deadline = math.max(last_deadline, now + lease_ms)
  end
  local expiry = math.max(now, last_deadline) + retention_ms
  if last_deadline > now then extended = 1 elseif t.open == 0 then extended = 0 end
  -- Extending only now and then saves seven commands on most calls.
  if extended < was_extended or expiry - t.expiresAt > math.min(1000, retention_ms / 10) then set_expiry(expiry) end
end

local tally = encode(t)
if removed then
  call('UNLINK', unpack(KEYS))
else
  if this_call or tally ~= stored_tally or extended ~= was_extended then
    local extra = string.format('[%d,%d,%d,%d,%d,%d,%d,%d,%d]', version, told, t.epoch, t.issued, kept, left, lost, extended,
      changed_at)
    if this_call then
      call('HSET', STATE, 'tally', tally, 'extra', extra, session_field, this_call)
    else
      call('HSET', STATE, 'tally', tally, 'extra', extra)
    end
  end
  for key in pairs(written) do call('PEXPIREAT', key, t.expiresAt) end
end

if urgent or stops ~= t.stops or takeovers ~= t.takeovers or (changed and t.watchedUntil > now) or ${announces} then
  -- A hint is optional, so a user who may not publish still gets the change.
  redis.pcall('PUBLISH', channel, meta.instance .. ' ' .. session)
end

local behind = t.checkAt > 0 and t.checkAt <= now and not is_removal
return string.format('{"id":"%s","behind":%s,"more":[%d,%d,%d,%d,%d],"tally":', id, tostring(behind), now, version, kept,
  math.min(left, 1), t.takeovers - told) .. tally .. ',' .. look .. answer .. '}'
`

// Lua makes every function anew on each call. A bare change needs few of them, so the rest are made on demand.
const onDemand = /* lua */ `
local reap, renew_lease, notice_loss, review, save_batch
local function define_the_rest()
${otherRules}
${recalling}
${bulk}
${leases}
${otherOperations}
if is_batch then
${batch}
end
end
`

export const script: string = [load, commonRules, recording, commonOperations, onDemand, run].join("")

/**
 * The keys of one primitive. The braces make them share a hash slot, and an encoded name has none of its own.
 *
 * `absent` is never written. While a slot migrates, Redis takes a key that the script has just emptied for one that has
 * moved, and stops the script halfway. With one key always absent, it refuses to start it until the move is over.
 */
export const keysOf = (prefix: string, name: string, mayBeBatch: boolean): ReadonlyArray<string> => {
  const tag = `${prefix}:{${encodeURIComponent(name)}}:`
  return (mayBeBatch ? batchParts : parts).map((part) => tag + part)
}

const parts = ["state", "tickets", "open", "held", "deadlines", "failures", "endings", "absent"]
const batchParts = [...parts, "jobs", "queued", "failing"]
