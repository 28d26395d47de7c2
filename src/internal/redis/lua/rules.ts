/**
 * The twin of `rules/tally.ts` and `rules/changes.ts`. `t` is the tally and `meta` the config. The model
 * tests run on both, which keeps them alike.
 */
export const commonRules: string = /* lua */ `
local NOT_HALTED, CANCELLED, SEALED, BROKEN = 0, 1, 2, 3
local MAX_COUNT = 9007199254740991
local is_cycle = meta.checkpoints == 'member'
local fails_fast = meta.onFailure == 'failFast'

local function state_of()
  if t.halt == CANCELLED then return 'cancelled' end
  if t.halt ~= NOT_HALTED or (fails_fast and t.failed > t.cleared) then return 'failed' end
  if t.count > 0 or is_cycle then return 'waiting' end
  return t.failed > t.cleared and 'failed' or 'released'
end

local function is_waiting() return state_of() == 'waiting' end

local changes = {}
local changed, urgent = false, false

function changes.add(amount)
  if meta.counting == 'closing' and not is_waiting() then return 'ended' end
  if meta.counting == 'strict' and t.count == 0 then return 'ended' end
  if amount > MAX_COUNT - t.count then return 'saturated' end
  t.count = t.count + amount
  if amount > 0 then kept = t.cleared end
  return 'ok'
end

function changes.subtract(amount)
  local before = t.count
  if meta.counting == 'strict' and amount > before and before > 0 then return 'excess' end
  t.count = math.max(0, before - amount)
  if meta.counting == 'closing' and t.halt == CANCELLED then return 'cancelled' end
  return before == 0 and 'ended' or t.count == 0 and 'zero' or 'ok'
end
`

export const otherRules: string = /* lua */ `
local function takes_failures()
  if meta.counting == 'forgiving' then return t.halt == NOT_HALTED end
  return is_waiting()
end

function changes.letGo()
  if t.count > t.open then return changes.subtract(1) end
  return t.halt == CANCELLED and 'cancelled' or 'ended'
end

function changes.beginDrain()
  if t.draining == 0 and t.count > t.open then t.count = t.count - 1 end
  t.draining = 1
  return 'ok'
end

function changes.clearFailures(up_to)
  if t.halt ~= BROKEN then t.cleared = math.max(t.cleared, up_to) end
  return 'ok'
end

local function break_if_left()
  if left > 0 and meta.onLeave == 'break' and t.halt == NOT_HALTED then
    t.halt, changed = BROKEN, true
    return true
  end
end

function changes.seal()
  -- A member of the first release leaves without breaking the barrier.
  if is_cycle and left == 2 and t.count < t.initial and break_if_left() then return 'ok' end
  if meta.checkpoints ~= 'rationed' or t.open > 0 or not is_waiting() then return 'ended' end
  t.halt = SEALED
  return 'ok'
end

function changes.arrive()
  if t.count > 1 then break_if_left() end
  if t.halt ~= NOT_HALTED then return 'ended' end
  t.count = t.count - 1
  if t.count > 0 then return 'ok' end
  t.count, t.generation = t.initial, t.generation + 1
  return 'zero'
end

-- Only a cycle breaks here: a dead process's checkpoints fail one by one, by their lease.
function changes.breakDown()
  if not is_waiting() then return 'ended' end
  t.halt, t.failed = BROKEN, t.failed + 1
  return 'ok'
end

-- Whatever the state says now, it may be wrong.
function changes.lose()
  lost, urgent = 1, true
  if t.halt ~= CANCELLED then t.halt, t.failed = BROKEN, t.failed + 1 end
  return 'ok'
end

function changes.withdraw(arrivals)
  t.count = t.count + arrivals
  return meta.onInterrupt == 'break' and changes.breakDown() or 'ok'
end

function changes.cancel()
  if not is_waiting() then return 'ended' end
  t.halt, t.stops = CANCELLED, t.stops + 1
  return 'ok'
end

function changes.restart()
  t.count, t.epoch, t.issued, t.open, t.cleared, t.halt = t.initial, t.epoch + 1, 0, 0, t.failed, NOT_HALTED
  kept, left, lost = t.failed, 0, 0
  return 'ok'
end

function changes.resetTo(count)
  t.initial = count
  return changes.restart()
end

function changes.issue()
  if meta.checkpoints == 'added' then
    local verdict = changes.add(1)
    if verdict ~= 'ok' then return verdict end
  elseif meta.checkpoints == 'rationed' and (t.issued == t.initial or not is_waiting()) then
    return 'ended'
  end
  t.issued, t.open = t.issued + 1, t.open + 1
  return 'ok'
end

-- A reset deletes the checkpoints, so these two never see one from an earlier epoch.
function changes.checkIn()
  t.open = t.open - 1
  if is_cycle then
    left = math.max(left, 1)
    if t.count < t.initial then break_if_left() end
  elseif t.count > 0 then
    t.count = t.count - 1
  end
  return 'ok'
end

function changes.checkInFailed()
  local is_ignored, is_in_time = not is_cycle and meta.onFailure == 'ignore', takes_failures()
  if is_cycle then
    changes.breakDown()
  elseif is_in_time and not is_ignored then
    if fails_fast and t.failed == t.cleared then t.stops = t.stops + 1 end
    t.failed = t.failed + 1
  end
  changes.checkIn()
  return (is_in_time or is_ignored) and 'ok' or 'late'
end
`
