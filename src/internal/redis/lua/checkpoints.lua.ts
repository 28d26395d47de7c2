/**
 * The stored checkpoints. An open checkpoint is in up to three keys:
 * - `CHECKPOINTS`, a hash, has its JSON by id: `label`, `since`, `holder`, `process`, `lease`, `claimBy` and `awaits`.
 * - `OPEN`, a sorted set, has its id in the order issued.
 * - `HELD`, a sorted set, has `<lease>|<id>` while a lease holds it. Every score is 0, so members sort as text, and one
 *   range has all that a lease holds. `<lease>|!<holder>` is a takeover record: that holder's claim was replaced.
 *
 * Needs `request`, `commands` and `loadState`.
 * Gives `load_checkpoint`, `load_held_by`, `held_member`, `let_go` and `hold`.
 */
export const checkpoints: string = /* lua */ `
local function load_checkpoint(id)
  local stored = call('HGET', CHECKPOINTS, id)
  return stored and cjson.decode(stored)
end

-- The checkpoint, unless it has settled or another holder has claimed it.
local function load_held_by(id, holder)
  local checkpoint = load_checkpoint(id)
  if checkpoint and checkpoint.holder == holder then return checkpoint end
  return nil
end

local function held_member(holding_lease, id)
  return holding_lease .. '|' .. id
end

-- Takes a checkpoint from under its lease, or drops the deadline for claiming it.
local function let_go(id, checkpoint)
  if checkpoint.lease then call('ZREM', HELD, held_member(checkpoint.lease, id)) end
  if checkpoint.claimBy then call('ZREM', DEADLINES, 'claim:' .. id) end
end

-- Saves a checkpoint under a lease. With no lease it waits to be claimed, for ever or until claim_by.
local function hold(id, checkpoint, new_lease, claim_by)
  let_go(id, checkpoint)
  if new_lease then write('ZADD', HELD, '0', held_member(new_lease, id)) end
  if claim_by then
    set_deadline('claim:' .. id, claim_by)
    execution.latest_claim_by = math.max(execution.latest_claim_by, claim_by)
  end
  checkpoint.lease = new_lease
  checkpoint.claimBy = claim_by
  write('HSET', CHECKPOINTS, id, cjson.encode(checkpoint))
end
`
