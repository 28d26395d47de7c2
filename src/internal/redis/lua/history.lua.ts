import { listLimit } from "../../rules/tally.ts"
import { historyLimit } from "../../store/protocol.ts"

/** Applies a change with what explains it, and reads that back. Texts arrive as JSON and are never decoded. */
export const recording: string = /* lua */ `
local function reason() return call('HGET', STATE, 'reason') or 'null' end

local function leaver() return left == 1 and call('HGET', STATE, 'leaver') or left == 2 and '{}' or 'null' end

local function end_waits(outcome, was_reset)
  t.awaited, t.endings, urgent = 0, t.endings + 1, true
  if outcome == 'released' then return end
  local halt = t.halt
  if was_reset then t.halt = CANCELLED end
  local why = was_reset and reset_reason or reason()
  write('ZADD', ENDINGS, t.endings, '[' .. encode(t) .. ',' .. why .. ',' .. leaver() .. ']')
  t.halt, t.badEnding = halt, t.endings
  if call('ZCARD', ENDINGS) > ${historyLimit} then t.forgotten = tonumber(call('ZPOPMIN', ENDINGS)[2]) end
end

-- The text is the reason of a cancellation, or the failure that the change may record.
local function apply(change, amount, text, is_enclosed)
  local epoch, generation, failed, halt = t.epoch, t.generation, t.failed, t.halt
  local verdict = change(amount, is_enclosed)
  if verdict == 'ended' and t.halt == halt then return verdict end
  changed = true
  if t.epoch ~= epoch then call('UNLINK', CHECKPOINTS, OPEN, HELD) end
  if t.failed > failed and t.failed - t.cleared <= ${listLimit} then
    write('ZADD', FAILURES, t.failed, string.format('[%d,', t.failed) .. text .. ']')
    call('ZREMRANGEBYRANK', FAILURES, 0, -${historyLimit + 1})
  end
  if t.halt == CANCELLED and halt ~= CANCELLED then call('HSET', STATE, 'reason', text or 'null') end
  if t.awaited == 1 then
    local was_reset = reset_reason and t.epoch ~= epoch
    local outcome = was_reset and 'cancelled' or t.generation > generation and 'released' or state_of()
    if outcome ~= 'waiting' then end_waits(outcome, was_reset) end
  end
  return verdict
end
`

export const recalling: string = /* lua */ `
local function report(tally, why, who)
  local failures = tally.failed > tally.cleared
    and call('ZRANGEBYSCORE', FAILURES, tally.cleared + 1, tally.failed, 'LIMIT', 0, ${listLimit}) or {}
  return '{"tally":' .. encode(tally) .. ',"reason":' .. why .. ',"leaver":' .. who .. ',"lost":' .. lost
    .. ',"failures":[' .. table.concat(failures, ',') .. ']}'
end

local function outcome_of(ending)
  if ending > t.endings then return '"waiting"' end
  if ending > t.badEnding then return '"released"' end
  local found = call('ZRANGEBYSCORE', ENDINGS, ending, ending)[1]
  if found then
    local tally, why, who = unpack(cjson.decode(found))
    return report(to_tally(tally), cjson.encode(why), cjson.encode(who or cjson.null))
  end
  -- No record means a success only while the records are whole.
  return (ending <= t.forgotten or call('EXISTS', ENDINGS) == 0) and '"forgotten"' or '"released"'
end
`
