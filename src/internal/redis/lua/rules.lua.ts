/**
 * The twin of each primitive's `rules`, and the only part of the script that looks at the kind. `t` is the tally and
 * `meta` the policy. A differential test keeps the two alike.
 */
export const commonRules: string = /* lua */ `
local NOT_HALTED, CANCELLED, SEALED, BROKEN = 0, 1, 2, 3
local kind = meta.kind
local fails_fast = kind ~= 'Barrier' and meta.onFailure == 'failFast'
local is_final = kind == 'CountdownLatch' or kind == 'ShutdownBarrier'
local reset_reason = kind == 'Barrier' and '"the barrier was reset"'
-- 2: a member of version 1.0.0 has left, which keeps no note of that or of its label.
if left == 0 and kind == 'Barrier' and t.issued > t.open then left = 2 end

local function state_of()
  if t.halt == CANCELLED then return 'cancelled' end
  if kind == 'Batch' then return t.halt == NOT_HALTED and 'waiting' or t.failed > 0 and 'failed' or 'released' end
  if t.halt ~= NOT_HALTED or (fails_fast and t.failed > t.cleared) then return 'failed' end
  if t.count > 0 or kind == 'Barrier' then return 'waiting' end
  return t.failed > t.cleared and 'failed' or 'released'
end

local changes, changed, urgent = {}, false, false

function changes.add(amount, is_enclosed)
  if kind == 'ShutdownBarrier' and state_of() ~= 'waiting' then return 'ended' end
  if t.draining == 1 and meta.whileDraining == 'refuse' and not is_enclosed then return 'ended' end
  if kind == 'CountdownEvent' and t.count == 0 then return 'ended' end
  if amount > ${Number.MAX_SAFE_INTEGER} - t.count then return 'saturated' end
  t.count = t.count + amount
  if amount > 0 then kept = t.cleared end
  return 'ok'
end

function changes.subtract(amount)
  local before = t.count
  if kind == 'CountdownEvent' and amount > before and before > 0 then return 'excess' end
  t.count = math.max(0, before - amount)
  return before == 0 and 'ended' or t.count == 0 and 'zero' or 'ok'
end
`

/** An expression: whether other processes must hear of this call, apart from the waits that it ends. */
export const announces: string = /* lua */ `(draining ~= t.draining
  or (kind == 'ShutdownBarrier' or kind == 'PoolBarrier') and was_waiting ~= waiting
  or kind == 'PoolBarrier' and t.open == 0 and changed)`

export const otherRules: string = /* lua */ `
function changes.cancel()
  if state_of() ~= 'waiting' then return 'ended' end
  t.halt, t.stops = CANCELLED, t.stops + 1
  return 'ok'
end

function changes.restart()
  t.count, t.epoch, t.issued, t.open, t.cleared, t.halt = t.initial, t.epoch + 1, 0, 0, t.failed, NOT_HALTED
  kept, left, lost = t.failed, 0, 0
  return 'ok'
end

-- Whatever the state says now, it may be wrong.
function changes.lose()
  lost, urgent = 1, true
  if t.halt ~= CANCELLED then t.halt, t.failed = BROKEN, t.failed + 1 end
  return 'ok'
end

function changes.issue(_, is_enclosed)
  if kind == 'PoolBarrier' then
    if t.issued == t.initial or state_of() ~= 'waiting' then return 'ended' end
  elseif kind ~= 'Barrier' and kind ~= 'CountdownLatch' then
    local verdict = changes.add(1, is_enclosed)
    if verdict ~= 'ok' then return verdict end
  end
  t.issued, t.open = t.issued + 1, t.open + 1
  return 'ok'
end

-- A reset deletes the checkpoints, so checkIn and fail never see one from an earlier epoch.
if kind == 'Barrier' then
  local function break_down()
    if t.halt ~= NOT_HALTED then return 'ended' end
    t.halt, t.failed = BROKEN, t.failed + 1
    return 'ok'
  end

  local function break_if_left(is_suspended)
    if not is_suspended or left == 0 or meta.onLeave ~= 'break' or t.halt ~= NOT_HALTED then return 'ended' end
    t.halt = BROKEN
    return 'ok'
  end

  function changes.checkIn()
    t.open, left = t.open - 1, math.max(left, 1)
    break_if_left(t.count < t.initial)
    return 'ok'
  end

  function changes.fail()
    local verdict = break_down() == 'ok' and 'ok' or 'late'
    changes.checkIn()
    return verdict
  end

  function changes.arrive()
    break_if_left(t.count > 1)
    if t.halt ~= NOT_HALTED then return 'ended' end
    t.count = t.count - 1
    if t.count > 0 then return 'ok' end
    t.count, t.generation = t.initial, t.generation + 1
    return 'zero'
  end

  function changes.withdraw(arrivals)
    t.count = t.count + arrivals
    return meta.onInterrupt == 'break' and break_down() or 'ok'
  end

  function changes.whileAwaited() return break_if_left(left == 2 and t.count < t.initial) end
else
  function changes.checkIn()
    t.open, t.count = t.open - 1, math.max(0, t.count - 1)
    return 'ok'
  end

  function changes.fail()
    local is_in_time = state_of() == 'waiting' or (kind == 'WaitGroup' and t.halt == NOT_HALTED)
    if is_in_time and meta.onFailure ~= 'ignore' then
      if fails_fast and t.failed == t.cleared then t.stops = t.stops + 1 end
      t.failed = t.failed + 1
    end
    changes.checkIn()
    return (is_in_time or meta.onFailure == 'ignore') and 'ok' or 'late'
  end

  function changes.seal()
    if kind ~= 'PoolBarrier' or t.open > 0 or state_of() ~= 'waiting' then return 'ended' end
    t.halt = SEALED
    return 'ok'
  end
  changes.whileAwaited = changes.seal
end

if kind == 'ShutdownBarrier' then
  function changes.letGo()
    local verdict = t.count > t.open and changes.subtract(1) or 'ended'
    return t.halt == CANCELLED and 'cancelled' or verdict
  end

  function changes.beginDrain()
    if t.draining == 0 and t.count > t.open then t.count = t.count - 1 end
    t.draining = 1
    return 'ok'
  end
elseif not is_final then
  function changes.resetTo(count)
    t.initial = count
    return changes.restart()
  end

  function changes.clearFailures(up_to)
    if t.halt ~= BROKEN then t.cleared = math.max(t.cleared, up_to) end
    return 'ok'
  end
end
`
