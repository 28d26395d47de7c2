import { waiterLabel } from "../../core/outcome.ts"
import { reapLimit } from "../../store/protocol.ts"
import { expiredRoundReason, lapseMessage, lostMessage, unclaimedMessage } from "../../store/storeErrors.ts"

/** The twin of the leases in the engine's `Execution`. */
export const leases: string = /* lua */ `
local function load_checkpoint(checkpoint_id)
  local stored = call('HGET', CHECKPOINTS, checkpoint_id)
  return stored and cjson.decode(stored)
end

-- A checkpoint is under a lease, or else waits for a claim, perhaps until a deadline.
local function let_go(checkpoint_id, checkpoint)
  if checkpoint.lease then call('ZREM', HELD, checkpoint.lease .. '|' .. checkpoint_id) end
  if checkpoint.claimBy then call('ZREM', DEADLINES, 'claim:' .. checkpoint_id) end
end

local function hold(checkpoint_id, checkpoint, new_lease, claim_by)
  let_go(checkpoint_id, checkpoint)
  if new_lease then write('ZADD', HELD, 0, new_lease .. '|' .. checkpoint_id) end
  if claim_by then
    set_deadline('claim:' .. checkpoint_id, claim_by)
    last_deadline = math.max(last_deadline, claim_by)
  end
  checkpoint.lease, checkpoint.claimBy = new_lease, claim_by
  write('HSET', CHECKPOINTS, checkpoint_id, cjson.encode(checkpoint))
end

local function settle(checkpoint_id, checkpoint, failure)
  if checkpoint.claimBy then let_go(checkpoint_id, checkpoint) end
  remove_later(checkpoint_id, checkpoint.lease)
  if changes.withdraw and left == 0 then call('HSET', STATE, 'leaver', cjson.encode({ label = checkpoint.label })) end
  return apply(failure and changes.fail or changes.checkIn, 0, failure)
end

-- A lease's arrivals at a barrier: { ending, count, expired }.
local function load_arrivals(of_lease)
  local stored = call('HGET', STATE, 'arrivals:' .. of_lease)
  return stored and cjson.decode(stored)
end

local function save_arrivals(of_lease, arrivals)
  call('HSET', STATE, 'arrivals:' .. of_lease, cjson.encode(arrivals))
end

local function failure_of(label, message) return cjson.encode({ label = label, ending = 'die', message = message }) end

local function lapse(label, process)
  return failure_of(label, '${lapseMessage("' .. process .. '")}')
end

-- Returns how much of the budget it used. It is done if that is less than all.
local function expire(dead, budget)
  local members = call('ZRANGEBYLEX', HELD, '[' .. dead .. '|', '(' .. dead .. '}', 'LIMIT', 0, budget)
  for _, member in ipairs(members) do
    local checkpoint_id = string.sub(member, #dead + 2)
    local checkpoint = load_checkpoint(checkpoint_id)
    if checkpoint then settle(checkpoint_id, checkpoint, lapse(checkpoint.label, checkpoint.process)) else call('ZREM', HELD, member) end
  end
  local arrivals = changes.withdraw and load_arrivals(dead)
  if arrivals then
    if arrivals.ending > t.endings and arrivals.count > 0 then
      apply(changes.withdraw, arrivals.count, lapse('${waiterLabel}', 'its process'))
      save_arrivals(dead, { ending = arrivals.ending, count = 0, expired = true })
    end
    -- Kept for a while, so that a holder that was only stalled can learn whether it passed.
    set_deadline('arrivals:' .. dead, now + memory_ms)
  end
  if call('HGET', STATE, 'owner') == dead then
    call('HDEL', STATE, 'owner')
    apply(changes.cancel, 0, '"${expiredRoundReason}"')
  end
  return #members
end

function reap()
  local budget = ${reapLimit}
  while true do
    local member, due = unpack(call('ZRANGE', DEADLINES, 0, 0, 'WITHSCORES'))
    t.checkAt = tonumber(due) or 0
    if not member or t.checkAt > now or budget <= 0 then return end
    local kind, name = string.match(member, '^(%a+):(.*)$')
    local last = kind == 'session' and call('HGET', STATE, member)
    local keep_until = last and tonumber(string.match(last, '^%d+ (%d+)')) or 0
    local unclaimed = kind == 'claim' and load_checkpoint(name)
    if unclaimed then settle(name, unclaimed, failure_of(unclaimed.label, '${unclaimedMessage}')) end
    if kind == 'lease' then budget = budget - expire(name, budget) end
    if keep_until > now then
      call('ZADD', DEADLINES, keep_until, member)
    elseif budget > 0 then
      call('ZREM', DEADLINES, member)
      call('HDEL', STATE, member)
    end
    budget = budget - 1
  end
end

function notice_loss()
  apply(changes.lose, 0, failure_of('the store', '${lostMessage}'))
end

function renew_lease()
  if (tonumber(call('ZSCORE', DEADLINES, 'lease:' .. lease)) or 0) <= now then return '' end
  set_deadline('lease:' .. lease, now + lease_ms)
  return lease
end

local function own_lease()
  if lease == '' then
    lease = id
    set_deadline('lease:' .. lease, now + lease_ms)
  end
  return lease
end
`
