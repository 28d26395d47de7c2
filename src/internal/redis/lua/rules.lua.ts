/**
 * The twin of each primitive's `Rules`. This is the only part of the script that looks at `meta.kind`.
 *
 * A change is a function of an amount. It runs no Redis command, and returns a `Verdict`. `apply` in `history.lua.ts`
 * runs it. A reset deletes the stored checkpoints, so `check_in` and `fail` never meet one from an earlier epoch.
 */
import { broken, cancelled, notHalted, sealed } from "../../rules/tally.ts"
import { batchRules } from "./batchRules.lua.ts"

/** What the kinds make their rules from: the twin of `counterRules.ts`. */
const sharedRules = /* lua */ `
local function counter_state()
  if tally.halt == CANCELLED then return 'cancelled' end
  if tally.halt ~= NOT_HALTED then return 'failed' end
  local has_failures = tally.failed > tally.cleared
  if has_failures and meta.onFailure == 'failFast' then return 'failed' end
  if tally.count > 0 then return 'waiting' end
  return has_failures and 'failed' or 'released'
end

local function is_waiting()
  return rules.state_of() == 'waiting'
end

local function cancel()
  if not is_waiting() then return 'ended' end
  tally.halt = CANCELLED
  tally.stops = tally.stops + 1
  return 'ok'
end

local function reset_to(count)
  tally.initial = count
  tally.count = tally.initial
  tally.epoch = tally.epoch + 1
  tally.issued = 0
  tally.open = 0
  tally.cleared = tally.failed
  tally.halt = NOT_HALTED
  extra.kept = tally.failed
  extra.left = 0
  extra.is_lost = false
  return 'ok'
end

local function raise(amount)
  if amount > ${Number.MAX_SAFE_INTEGER} - tally.count then return 'saturated' end
  tally.count = tally.count + amount
  return 'ok'
end

local function lower(amount)
  if tally.count == 0 then return 'ended' end
  tally.count = math.max(0, tally.count - amount)
  return tally.count == 0 and 'zero' or 'ok'
end

-- Where the kind has the change 'add', a checkpoint is one more on the count until it settles.
local function issue(_, is_enclosed)
  if rules.changes.add then
    local verdict = rules.changes.add(1, is_enclosed)
    if verdict ~= 'ok' then return verdict end
  end
  tally.issued = tally.issued + 1
  tally.open = tally.open + 1
  return 'ok'
end

local function counter_check_in()
  tally.open = tally.open - 1
  tally.count = math.max(0, tally.count - 1)
  return 'ok'
end

local function counter_fail()
  local is_ignored = meta.onFailure == 'ignore'
  local is_late = not is_ignored and not rules.takes_failures()
  if not is_ignored and not is_late then
    local is_first = tally.failed <= tally.cleared
    if is_first and meta.onFailure == 'failFast' then tally.stops = tally.stops + 1 end
    tally.failed = tally.failed + 1
  end
  counter_check_in()
  return is_late and 'late' or 'ok'
end

-- The rules of a counting primitive start as these, and its kind then says what differs.
rules = {
  state_of = counter_state,
  takes_failures = is_waiting,
  issue = issue,
  check_in = counter_check_in,
  fail = counter_fail,
  changes = { cancel = cancel },
  is_final = false
}
`

const countdownLatch = /* lua */ `
rules.changes.subtract = lower
rules.is_final = true
`

const waitGroup = /* lua */ `
rules.changes.subtract = lower
rules.changes.resetTo = reset_to

-- Once new work is added, failures that were reported to one handle no longer stand for the other handles.
function rules.changes.add(amount)
  local verdict = raise(amount)
  if verdict == 'ok' and amount > 0 then extra.kept = tally.cleared end
  return verdict
end

-- A waiter has received the failures up to the number up_to. A group that is broken keeps reporting them.
function rules.changes.clearFailures(up_to)
  if tally.halt ~= BROKEN then tally.cleared = math.max(tally.cleared, up_to) end
  return 'ok'
end

-- No outcome is final, so even a late failure is kept for the next wait.
function rules.takes_failures()
  return tally.halt == NOT_HALTED
end
`

const countdownEvent = /* lua */ `
rules.changes.resetTo = reset_to

function rules.changes.restart()
  return reset_to(tally.initial)
end

-- The count can neither rise from zero nor go below zero.
function rules.changes.add(amount)
  if tally.count == 0 then return 'ended' end
  return raise(amount)
end

function rules.changes.subtract(amount)
  if amount > tally.count and tally.count > 0 then return 'excess' end
  return lower(amount)
end
`

const shutdownBarrier = /* lua */ `
rules.is_final = true

function rules.changes.add(amount, is_enclosed)
  if not is_waiting() then return 'ended' end
  if tally.draining == 1 and meta.whileDraining == 'refuse' and not is_enclosed then return 'ended' end
  return raise(amount)
end

-- Gives up a hold. Each open checkpoint is 1 of the count too, so the count never goes below tally.open here.
function rules.changes.letGo()
  local verdict = 'ended'
  if tally.count > tally.open then verdict = lower(1) end
  return tally.halt == CANCELLED and 'cancelled' or verdict
end

-- Gives up the creator's hold once, unless the count shows that the hold is already gone.
function rules.changes.beginDrain()
  if tally.draining == 0 and tally.count > tally.open then tally.count = tally.count - 1 end
  tally.draining = 1
  return 'ok'
end

function rules.announces(before)
  return before.draining ~= tally.draining or before.is_waiting ~= is_waiting()
end
`

const poolBarrier = /* lua */ `
function rules.changes.restart()
  return reset_to(tally.initial)
end

-- A round has as many checkpoints as its size.
function rules.issue()
  if tally.issued == tally.initial or not is_waiting() then return 'ended' end
  return issue()
end

-- Ends a round that is still waiting although none of its checkpoints is open.
function rules.changes.seal()
  if tally.open > 0 or not is_waiting() then return 'ended' end
  tally.halt = SEALED
  return 'ok'
end
rules.while_awaited = rules.changes.seal

function rules.announces(before)
  return before.is_waiting ~= is_waiting() or (tally.open == 0 and execution.is_changed)
end
`

/** The count is of the parties that have not arrived. A checkpoint is a member, and leaves the count alone. */
const barrier = /* lua */ `
rules.has_members = true
rules.reset_reason = '"the barrier was reset"'

-- Version 1.0.0 does not record that a member has left, but its counts show it.
if extra.left == 0 and tally.issued > tally.open then extra.left = LEFT_UNRECORDED end

function rules.state_of()
  if tally.halt == NOT_HALTED then return 'waiting' end
  return tally.halt == CANCELLED and 'cancelled' or 'failed'
end

function rules.changes.restart()
  return reset_to(tally.initial)
end

local function break_with_failure()
  if tally.halt ~= NOT_HALTED then return 'ended' end
  tally.halt = BROKEN
  tally.failed = tally.failed + 1
  return 'ok'
end

-- Called only when a party is suspended or is about to be, since that party may wait for a member that has left.
local function break_if_left()
  if extra.left == 0 or meta.onLeave ~= 'break' or tally.halt ~= NOT_HALTED then return 'ended' end
  tally.halt = BROKEN
  return 'ok'
end

function rules.check_in()
  tally.open = tally.open - 1
  if extra.left == 0 then extra.left = LEFT_RECORDED end
  -- A count below the number of parties means that some have arrived, and are suspended.
  if tally.count < tally.initial then break_if_left() end
  return 'ok'
end

function rules.fail()
  local is_late = break_with_failure() ~= 'ok'
  rules.check_in()
  return is_late and 'late' or 'ok'
end

function rules.arrive()
  local will_suspend = tally.count > 1
  if will_suspend then break_if_left() end
  if tally.halt ~= NOT_HALTED then return 'ended' end
  tally.count = tally.count - 1
  if tally.count > 0 then return 'ok' end
  tally.count = tally.initial
  tally.generation = tally.generation + 1
  return 'zero'
end

function rules.withdraw(arrivals)
  tally.count = tally.count + arrivals
  if meta.onInterrupt == 'break' then return break_with_failure() end
  return 'ok'
end

-- Version 1.0.0 does not break the barrier when its member leaves, so a waiter of this version does.
function rules.while_awaited()
  if extra.left == LEFT_UNRECORDED and tally.count < tally.initial then return break_if_left() end
  return 'ended'
end
`

/**
 * Needs `loadState`.
 * Gives `rules`, and the values of `tally.halt` and `extra.left`.
 */
export const rules: string = /* lua */ `
local NOT_HALTED, CANCELLED, SEALED, BROKEN = ${notHalted}, ${cancelled}, ${sealed}, ${broken}
-- extra.left is 0 until a barrier's member leaves. The first leaver's label is stored only for LEFT_RECORDED.
local LEFT_RECORDED, LEFT_UNRECORDED = 1, 2

local rules
do
  ${sharedRules}
  local kind = meta.kind
  if kind == 'CountdownLatch' then ${countdownLatch}
  elseif kind == 'WaitGroup' then ${waitGroup}
  elseif kind == 'CountdownEvent' then ${countdownEvent}
  elseif kind == 'ShutdownBarrier' then ${shutdownBarrier}
  elseif kind == 'PoolBarrier' then ${poolBarrier}
  elseif kind == 'Barrier' then ${barrier}
  elseif kind == 'Batch' then ${batchRules}
  end
end
`
