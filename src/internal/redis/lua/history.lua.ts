/**
 * What a waiter needs to learn its outcome later: the failures, and the endings that were no success. An ending is a
 * moment at which the waiters are let go, and endings are numbered.
 *
 * Reasons and failures arrive as JSON text, and are stored and sent back as that text.
 */
import { listLimit } from "../../rules/tally.ts"
import { historyLimit } from "../../store/protocol.ts"

/**
 * Needs `request`, `commands`, `loadState` and `rules`.
 * Gives `apply`, `reason_json` and `leaver_json`.
 */
export const writingHistory: string = /* lua */ `
-- The reason that cancel was given, as JSON.
local function reason_json()
  return call('HGET', STATE, 'reason') or 'null'
end

-- The first member to leave a barrier, as an object that may have a label. extra has the state's fields that
-- version 1.0.0 lacks. A member that left through that version is LEFT_UNRECORDED, and its label is unknown.
local function leaver_json()
  if extra.left == LEFT_UNRECORDED then return '{}' end
  return extra.left == LEFT_RECORDED and call('HGET', STATE, 'leaver') or 'null'
end

-- Records an ending. The outcome is a result of rules.state_of, or 'reset'.
-- Only an ending that is no success gets an entry in ENDINGS: [tally, reason, leaver].
local function end_waits(outcome)
  tally.awaited = 0
  tally.endings = tally.endings + 1
  execution.is_urgent = true
  if outcome == 'released' then return end

  local encoded_tally, reason
  if outcome == 'reset' then
    -- To its waiters a reset is a cancellation, although the barrier goes on.
    local halt = tally.halt
    tally.halt = CANCELLED
    encoded_tally, reason = encode_tally(tally), rules.reset_reason
    tally.halt = halt
  else
    encoded_tally, reason = encode_tally(tally), reason_json()
  end
  write('ZADD', ENDINGS, digits(tally.endings), '[' .. encoded_tally .. ',' .. reason .. ',' .. leaver_json() .. ']')
  tally.badEnding = tally.endings
  if call('ZCARD', ENDINGS) > ${historyLimit} then
    local _, oldest_ending = unpack(call('ZPOPMIN', ENDINGS))
    tally.forgotten = tonumber(oldest_ending)
  end
end

-- Runs one of the rules' changes, stores what follows from it, and returns its verdict.
-- A change that takes no amount is given 0 or nil.
-- The explanation is JSON: the reason if the change cancels, or the failure if it counts one.
local function apply(change, amount, explanation, is_enclosed)
  local old_epoch, old_generation, old_failed, old_halt = tally.epoch, tally.generation, tally.failed, tally.halt
  local verdict = change(amount, is_enclosed)
  -- An arrival can break a barrier and then be refused, so 'ended' alone does not show that nothing changed.
  if verdict == 'ended' and tally.halt == old_halt then return verdict end
  execution.is_changed = true

  local was_reset = tally.epoch ~= old_epoch
  if was_reset then call('UNLINK', CHECKPOINTS, OPEN, HELD) end
  -- An error lists only the first failures that stand, so later ones are counted and not stored.
  if tally.failed > old_failed and tally.failed - tally.cleared <= ${listLimit} then
    local number = digits(tally.failed)
    write('ZADD', FAILURES, number, '[' .. number .. ',' .. explanation .. ']')
    -- Only the latest ${historyLimit} stay.
    call('ZREMRANGEBYRANK', FAILURES, '0', '-${historyLimit + 1}')
  end
  if tally.halt == CANCELLED and old_halt ~= CANCELLED then call('HSET', STATE, 'reason', explanation or 'null') end

  -- An ending is recorded only if a fiber may be waiting for it.
  if tally.awaited == 0 then return verdict end
  if was_reset and rules.reset_reason then
    end_waits('reset')
  elseif tally.generation > old_generation then
    end_waits('released')
  elseif rules.state_of() ~= 'waiting' then
    end_waits(rules.state_of())
  end
  return verdict
end
`

/**
 * Needs `request`, `commands` and `loadState`.
 * Gives `report_json` and `outcome_json`.
 */
export const readingHistory: string = /* lua */ `
-- A tally with the failures that stand in it. The reason and the leaver are JSON.
local function report_json(reported, reason, leaver)
  local failures = {}
  if reported.failed > reported.cleared then
    local first, last = digits(reported.cleared + 1), digits(reported.failed)
    failures = call('ZRANGEBYSCORE', FAILURES, first, last, 'LIMIT', '0', '${listLimit}')
  end
  return '{"tally":' .. encode_tally(reported) .. ',"reason":' .. reason .. ',"leaver":' .. leaver
    .. ',"isLost":' .. tostring(extra.is_lost) .. ',"failures":[' .. table.concat(failures, ',') .. ']}'
end

-- The outcome of an ending that has happened.
local function outcome_json(ending)
  -- tally.badEnding is the number of the latest ending that was no success.
  if ending > tally.badEnding then return '"released"' end
  local entry = call('ZRANGEBYSCORE', ENDINGS, digits(ending), digits(ending))[1]
  if entry then
    -- An entry of version 1.0.0 has no leaver.
    local values, reason, leaver = unpack(cjson.decode(entry))
    return report_json(decode_tally(values), cjson.encode(reason), cjson.encode(leaver or cjson.null))
  end
  -- No entry means a success, unless the entry may have been trimmed away or evicted.
  if ending <= tally.forgotten or call('EXISTS', ENDINGS) == 0 then return '"forgotten"' end
  return '"released"'
end
`
