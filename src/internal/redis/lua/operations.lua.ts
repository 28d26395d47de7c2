/**
 * The operations that primitives and batches share. `Operations` in `store/protocol.ts` says what each takes and
 * yields.
 *
 * Each is a function that returns its result as JSON. Those in the table `reads` are safe to repeat. A request with any
 * from `writes` is remembered, so that a second delivery gets the same results and changes nothing.
 */
import { takeoverLimit } from "../../store/protocol.ts"

/**
 * The two operations of a bare request, which touches no checkpoint and no lease.
 *
 * Needs `request`, `commands`, `loadState`, `rules` and `writingHistory`.
 * Gives `reads`, `writes`, `quoted` and `is_open_checkpoint`.
 */
export const bareOperations: string = /* lua */ `
local reads, writes = {}, {}

-- One of the script's own words, as JSON.
local function quoted(word)
  return '"' .. word .. '"'
end

-- The client sends false as the id if the caller runs under no checkpoint.
local function is_open_checkpoint(id)
  return id and call('HEXISTS', CHECKPOINTS, id) == 1
end

function writes.change(name, amount, enclosing_id, reason)
  local change = rules.changes[name]
  if not change then return '"ended"' end
  return quoted(apply(change, amount, reason, is_open_checkpoint(enclosing_id)))
end

function reads.read(watch_millis)
  if watch_millis then tally.watchedUntil = math.max(tally.watchedUntil, now + watch_millis) end
  return 'null'
end
`

/**
 * Needs every fragment before it.
 * Gives more of `reads` and `writes`.
 */
export const sharedOperations: string = /* lua */ `
function reads.meta()
  return stored_meta
end
-- loadState has created the name if it was free, and is_removal in serve.lua.ts keeps 'instance' from writing.
reads.join = reads.meta
reads.instance = reads.meta

function reads.idle(retention_millis)
  local changed_at = extra.changed_at
  -- Version 1.0.0 does not store that time, but its expiry is one retention after its last use.
  if changed_at == 0 then changed_at = tally.expiresAt - retention_millis end
  return digits(math.max(0, now - changed_at))
end

-- 'since' is the number of the last failure that the handle was given. Later failures are reported to that handle
-- even if another handle has cleared them, as in seenSince of rules/tally.ts.
function reads.report(since)
  -- report_json lists the failures above tally.cleared, so that field is lowered for this one report.
  local cleared = tally.cleared
  if since then tally.cleared = math.min(cleared, math.max(extra.kept, since)) end
  local report = report_json(tally, reason_json(), leaver_json())
  tally.cleared = cleared
  return report
end

function reads.enter()
  if extra.is_lost then return '"lost"' end
  if rules.while_awaited then apply(rules.while_awaited) end
  local state = rules.state_of()
  if state == 'released' then return '"released"' end
  if state ~= 'waiting' then return reads.report() end
  tally.awaited = 1
  return string.format('{"ending":%d}', tally.endings + 1)
end

-- arrival_lease is given for a wait that counts as an arrival.
function reads.outcome(ending, arrival_lease)
  if extra.is_lost then return '"lost"' end
  if rules.while_awaited then apply(rules.while_awaited) end
  if arrival_lease then
    local arrivals = load_arrivals(arrival_lease)
    if not arrivals or (arrivals.expired and arrivals.ending == ending) then return '"expired"' end
  end
  if ending <= tally.endings then return outcome_json(ending) end
  -- If Redis has lost this wait's beginning, or has evicted the checkpoints, no ending would ever be recorded.
  if tally.awaited == 0 or ending > tally.endings + 1 then return '"forgotten"' end
  if tally.open > 0 and call('EXISTS', CHECKPOINTS) == 0 then return '"forgotten"' end
  return '"waiting"'
end

function reads.holds(id, holder)
  return tostring(load_held_by(id, holder) ~= nil)
end

-- Takes the takeover records of the session's lease out of HELD, and returns their holders.
function writes.takenOver()
  -- '"' is the character after '!', so this is every member that starts with the prefix.
  local prefix, beyond = held_member(lease, '!'), held_member(lease, '"')
  local records = call('ZRANGEBYLEX', HELD, '[' .. prefix, '(' .. beyond, 'LIMIT', '0', '${takeoverLimit}')
  if #records == 0 then return '[]' end
  call('ZREM', HELD, unpack(records))
  local holders = {}
  for index, record in ipairs(records) do holders[index] = string.sub(record, #prefix + 1) end
  return cjson.encode(holders)
end

-- Ends stray leases, which the session has lost track of.
-- Their arrivals are withdrawn at once, or a party's old arrival could trip the barrier together with its next one.
-- Their checkpoints are left to the next reap.
function writes.abandon(...)
  for _, stray in ipairs({ ... }) do
    if call('ZSCORE', DEADLINES, 'lease:' .. stray) then
      end_waits_and_round_of(stray)
      set_deadline('lease:' .. stray, now)
    end
  end
  return 'null'
end

function writes.remove()
  execution.is_removed = true
  execution.is_urgent = true
  return 'true'
end
`
