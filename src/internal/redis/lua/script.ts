/**
 * The one script. It takes a primitive's seven keys and one JSON request, applies the request's operations in order,
 * and answers with their results and the tally. Users' text is only ever data in the request.
 *
 * A handle has one request in flight and numbers them. The store remembers its latest one that changed something.
 */
import { recalling, recording } from "./history.ts"
import { leases } from "./leases.ts"
import { load } from "./load.ts"
import { commonOperations, otherOperations } from "./operations.ts"
import { commonRules, otherRules } from "./rules.ts"

const run = /* lua */ `
local stops, draining, takeovers, was_waiting = t.stops, t.draining, t.takeovers, is_waiting()
local is_due = t.checkAt > 0 and t.checkAt <= now
local is_common = not is_due and lease == ''
for _, operation in ipairs(operations) do
  local name, subject = operation[1], operation[2]
  is_common = is_common and (name == 'read' or (name == 'change' and changes[subject]))
end
if not is_common then define_the_rest() end
if is_due then reap() end

local last_sequence, answer, this_call
if last_call then last_sequence, answer = string.match(last_call, '^(%d+) %d+ (.*)$') end
last_sequence = tonumber(last_sequence) or 0
-- A duplicate that was delayed past its successor. Nobody awaits it.
if sequence < last_sequence then answer = '"lease":"","results":[]' end

if sequence > last_sequence then
  if lease ~= '' then lease = renew_lease() end
  local results, remember = {}, false
  for index, operation in ipairs(operations) do
    local name = operation[1]
    remember = remember or writes[name] ~= nil
    results[index] = (writes[name] or reads[name])(unpack(operation, 2))
  end
  answer = '"lease":"' .. lease .. '","results":[' .. table.concat(results, ',') .. ']'
  if remember then
    if not last_call or is_due then set_deadline(session_field, now + memory_ms) end
    this_call = string.format('%d %d ', sequence, now + memory_ms) .. answer
  end
end

-- A latch or a shutdown barrier that has ended is no longer in use, unless work still runs under it.
local waiting = is_waiting()
local is_final = meta.counting == 'closing' and not is_cycle and meta.checkpoints ~= 'rationed' and not waiting
local in_use = retention_ms > 0 and (not is_final or was_waiting or lease ~= '' or t.expiresAt == 0)
-- Extending only now and then saves seven commands on most calls.
if in_use and now + retention_ms - t.expiresAt > math.min(1000, retention_ms / 10) then
  t.expiresAt = now + retention_ms
  for _, key in ipairs(KEYS) do written[key] = true end
end

local tally = encode(t)
if this_call then
  call('HSET', STATE, 'tally', tally, session_field, this_call)
elseif tally ~= stored_tally then
  call('HSET', STATE, 'tally', tally)
end
for key in pairs(written) do call('PEXPIREAT', key, t.expiresAt) end
if removed then call('UNLINK', unpack(KEYS)) end

if urgent or stops ~= t.stops or draining ~= t.draining or takeovers ~= t.takeovers
  or (meta.counting == 'closing' and was_waiting ~= waiting)
  or (meta.checkpoints == 'rationed' and t.open == 0 and changed)
  or (changed and t.watchedUntil > now)
then
  -- A hint is optional, so a user who may not publish still gets the change.
  redis.pcall('PUBLISH', channel, meta.instance .. ' ' .. session)
end

local behind = t.checkAt > 0 and t.checkAt <= now
return '{"id":"' .. id .. '","behind":' .. tostring(behind) .. ',"tally":' .. tally .. ',' .. answer .. '}'
`

// Lua makes every function anew on each call. A bare change needs few of them, so the rest are made on demand.
const onDemand = /* lua */ `
local reap, renew_lease
local function define_the_rest()
${otherRules}
${recalling}
${leases}
${otherOperations}
end
`

export const script: string = [load, commonRules, recording, commonOperations, onDemand, run].join("")

/** The keys of one primitive. The braces make them share a hash slot, and an encoded name has none of its own. */
export const keysOf = (prefix: string, name: string): ReadonlyArray<string> =>
  ["state", "tickets", "open", "held", "deadlines", "failures", "endings"].map(
    (key) => `${prefix}:{${encodeURIComponent(name)}}:${key}`
  )
