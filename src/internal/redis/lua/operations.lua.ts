import { listLimit } from "../../rules/tally.ts"
import { takeoverLimit } from "../../store/protocol.ts"

/**
 * What a request can ask for. Each operation returns JSON. Those in `reads` are safe to repeat. A call with any other
 * is remembered, so that its retry gets the same answers and changes nothing.
 */
export const commonOperations: string = /* lua */ `
local reads, writes = {}, {}
local removed, last_deadline = false, 0

local function quoted(verdict) return '"' .. verdict .. '"' end

local function is_open(enclosing_id) return enclosing_id and call('HEXISTS', CHECKPOINTS, enclosing_id) == 1 end

function writes.change(name, amount, enclosing_id, why) return quoted(apply(changes[name], amount, why, is_open(enclosing_id))) end

function reads.read(watch_ms)
  if watch_ms then t.watchedUntil = math.max(t.watchedUntil, now + watch_ms) end
  return 'null'
end
`

export const otherOperations: string = /* lua */ `
function reads.meta() return stored_meta end
reads.join, reads.instance = reads.meta, reads.meta

function reads.idle(retention)
  return string.format('%d', math.max(0, now - (changed_at > 0 and changed_at or t.expiresAt - retention)))
end

function reads.report(since)
  local cleared = t.cleared
  t.cleared = math.min(cleared, math.max(kept, since or cleared))
  local result = report(t, reason(), leaver())
  t.cleared = cleared
  return result
end

-- A member that waits at its barrier is not missing.
function reads.pending()
  local list, from = {}, 0
  repeat
    local page = call('ZRANGE', OPEN, from, from + ${listLimit - 1})
    for _, checkpoint_id in ipairs(page) do
      local checkpoint = load_checkpoint(checkpoint_id)
      if #list < ${listLimit} and (checkpoint.awaits or 0) <= t.endings then
        list[#list + 1] = cjson.encode({ label = checkpoint.label, age = math.max(0, now - checkpoint.since) })
      end
    end
    from = from + ${listLimit}
  until #page < ${listLimit} or #list == ${listLimit}
  return '[' .. table.concat(list, ',') .. ']'
end

function reads.enter()
  if lost == 1 then return '"lost"' end
  apply(changes.whileAwaited)
  local state = state_of()
  if state ~= 'waiting' then return state == 'released' and '"released"' or reads.report() end
  t.awaited = 1
  return string.format('{"ending":%d}', t.endings + 1)
end

-- Asked only while someone waits, which is when a round that has run out of checkpoints ends.
function reads.outcome(ending, of_lease)
  if lost == 1 then return '"lost"' end
  apply(changes.whileAwaited)
  if of_lease then
    local arrivals = load_arrivals(of_lease)
    local withdrawn = not arrivals or (arrivals.expired and arrivals.ending == ending)
    if withdrawn then return '"expired"' end
  end
  if ending > t.endings then
    -- Redis has lost this wait's beginning, or evicted the checkpoints, so no ending would ever be recorded.
    local is_rolled_back = t.awaited == 0 or ending > t.endings + 1
    if is_rolled_back or (t.open > 0 and call('EXISTS', CHECKPOINTS) == 0) then return '"forgotten"' end
  end
  return outcome_of(ending)
end

function reads.holds(checkpoint_id, holder)
  local checkpoint = load_checkpoint(checkpoint_id)
  return tostring(not not checkpoint and checkpoint.holder == holder)
end

function writes.once(key)
  if t.count == 0 or call('HSETNX', STATE, 'once:' .. key, 1) == 0 then return 'false' end
  apply(changes.subtract, 1)
  return 'true'
end

function writes.issue(checkpoint_id, process, enclosing_id, label)
  local verdict = apply(changes.issue, 1, nil, is_open(enclosing_id))
  if verdict ~= 'ok' then return quoted(verdict) end
  own_lease()
  add_later(checkpoint_id, process, label)
  return t.epoch == 0 and '0' or string.format('%d', t.epoch)
end

function writes.settle(checkpoint_id, holder, failure)
  local checkpoint = load_to_settle(checkpoint_id)
  if not checkpoint or checkpoint.holder ~= holder then return 'false' end
  return settle(checkpoint_id, checkpoint, failure) == 'late' and '"late"' or 'true'
end

function writes.handOff(checkpoint_id, holder, claim_ms)
  local checkpoint = load_checkpoint(checkpoint_id)
  if not checkpoint or checkpoint.holder ~= holder then return 'false' end
  hold(checkpoint_id, checkpoint, nil, claim_ms > 0 and now + claim_ms or nil)
  return 'true'
end

function writes.claim(checkpoint_id, holder, process)
  local checkpoint = load_checkpoint(checkpoint_id)
  if not checkpoint then return 'null' end
  if checkpoint.lease then
    t.takeovers, told = t.takeovers + 1, told + 1
    -- A note for the earlier holder, among what its lease holds, so that it goes with that lease.
    if checkpoint.holder ~= holder then write('ZADD', HELD, 0, checkpoint.lease .. '|!' .. checkpoint.holder) end
  end
  checkpoint.holder, checkpoint.process = holder, process
  hold(checkpoint_id, checkpoint, own_lease())
  return cjson.encode({ label = checkpoint.label, epoch = t.epoch })
end

-- The holders under this lease whose claims were taken over.
function writes.takenOver()
  local notes = call('ZRANGEBYLEX', HELD, '[' .. lease .. '|!', '(' .. lease .. '|"', 'LIMIT', 0, ${takeoverLimit})
  if #notes == 0 then return '[]' end
  call('ZREM', HELD, unpack(notes))
  for index, note in ipairs(notes) do notes[index] = string.sub(note, #lease + 3) end
  return cjson.encode(notes)
end

function writes.reclaim(checkpoint_id, holder, process)
  return reads.holds(checkpoint_id, holder) == 'true' and writes.claim(checkpoint_id, holder, process) or 'null'
end

-- Leases that the handle has lost track of. An arrival under one must not meet that party's next.
function writes.abandon(...)
  for _, dead in ipairs({ ... }) do
    if call('ZSCORE', DEADLINES, 'lease:' .. dead) then
      expire(dead, 0)
      set_deadline('lease:' .. dead, now)
    end
  end
  return 'null'
end

local function set_awaits(member_id, ending)
  local checkpoint = member_id and load_checkpoint(member_id)
  if not checkpoint then return end
  checkpoint.awaits = ending
  call('HSET', CHECKPOINTS, member_id, cjson.encode(checkpoint))
end

function writes.arrive(member_id)
  if lost == 1 then return '"lost"' end
  local generation = t.generation
  local verdict = apply(changes.arrive)
  if verdict == 'ended' then return reads.report() end
  if verdict == 'zero' then return string.format('{"led":%d}', generation) end
  local ending = t.endings + 1
  local arrivals = load_arrivals(own_lease())
  save_arrivals(lease, { ending = ending, count = (arrivals and arrivals.ending == ending and arrivals.count or 0) + 1 })
  set_awaits(member_id, ending)
  t.awaited = 1
  return string.format('{"ending":%d,"generation":%d}', ending, generation)
end

function writes.withdraw(ending, of_lease, failure, member_id)
  local arrivals = load_arrivals(of_lease)
  if ending <= t.endings or not arrivals or arrivals.count == 0 then return 'false' end
  arrivals.count = arrivals.count - 1
  save_arrivals(of_lease, arrivals)
  set_awaits(member_id, nil)
  apply(changes.withdraw, 1, failure)
  return 'true'
end

function writes.activate()
  if call('HEXISTS', STATE, 'owner') == 1 then return 'null' end
  apply(changes.restart)
  call('HSET', STATE, 'owner', own_lease())
  return string.format('{"epoch":%d}', t.epoch)
end

function writes.deactivate() return tostring(call('HDEL', STATE, 'owner') == 1) end

function writes.remove()
  removed, urgent = true, true
  return 'true'
end
`
