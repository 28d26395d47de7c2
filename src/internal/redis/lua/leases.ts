import { waiterLabel } from "../../core/outcome.ts"
import { unclaimedMessage } from "../../distributed/errors.ts"

/** How many checkpoints and deadlines one call clears up. The rest are left for the next. */
const reapLimit = 100

/**
 * A handle has one lease for all that it holds, so renewing costs the same however much that is. Expiry is noticed by
 * the next call from anyone.
 */
export const leases: string = /* lua */ `
local function load_ticket(ticket_id)
  local stored = call('HGET', TICKETS, ticket_id)
  return stored and cjson.decode(stored)
end

-- A ticket is under a lease, or else waits for a claim, perhaps until a deadline.
local function let_go(ticket_id, ticket)
  if ticket.lease then call('ZREM', HELD, ticket.lease .. '|' .. ticket_id) end
  if ticket.claimBy then call('ZREM', DEADLINES, 'claim:' .. ticket_id) end
end

local function hold(ticket_id, ticket, new_lease, claim_by)
  let_go(ticket_id, ticket)
  if new_lease then write('ZADD', HELD, 0, new_lease .. '|' .. ticket_id) end
  if claim_by then
    set_deadline('claim:' .. ticket_id, claim_by)
    last_deadline = math.max(last_deadline, claim_by)
  end
  ticket.lease, ticket.claimBy = new_lease, claim_by
  write('HSET', TICKETS, ticket_id, cjson.encode(ticket))
end

local function settle(ticket_id, ticket, failure)
  let_go(ticket_id, ticket)
  call('HDEL', TICKETS, ticket_id)
  call('ZREM', OPEN, ticket_id)
  if is_cycle and left == 0 then call('HSET', STATE, 'leaver', cjson.encode({ label = ticket.label })) end
  return apply(failure and changes.checkInFailed or changes.checkIn, 0, failure)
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
  return failure_of(label, 'The lease expired: ' .. process .. ' died, stalled or lost its connection.')
end

-- Returns how much of the budget it used. It is done if that is less than all.
local function expire(dead, budget)
  local members = call('ZRANGEBYLEX', HELD, '[' .. dead .. '|', '(' .. dead .. '}', 'LIMIT', 0, budget)
  for _, member in ipairs(members) do
    local ticket_id = string.sub(member, #dead + 2)
    local ticket = load_ticket(ticket_id)
    if ticket then settle(ticket_id, ticket, lapse(ticket.label, ticket.process)) else call('ZREM', HELD, member) end
  end
  local arrivals = is_cycle and load_arrivals(dead)
  if arrivals then
    if arrivals.ending > t.endings and arrivals.count > 0 then
      apply(changes.withdraw, arrivals.count, lapse('${waiterLabel}', 'its process'))
      save_arrivals(dead, { ending = arrivals.ending, count = 0, expired = true })
    end
    -- Kept for a while, so that a holder that was only stalled can learn whether it passed.
    set_deadline('arrivals:' .. dead, now + memory_ms)
  end
  if meta.checkpoints == 'rationed' and call('HGET', STATE, 'owner') == dead then
    call('HDEL', STATE, 'owner')
    apply(changes.cancel, 0, '"the lease of the round expired"')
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
    local unclaimed = kind == 'claim' and load_ticket(name)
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
  apply(changes.lose, 0, failure_of('the store', 'Redis has lost changes that it had acknowledged.'))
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
