/**
 * A request under load is mostly `issue` and `settle`, and a command costs Redis far more than an argument does. So
 * their writes are held back and their reads are made ahead, with one command for each key.
 *
 * Any other command first sends what is held back, and forgets what was read ahead, so it sees the true state.
 */
export const bulk: string = /* lua */ `
-- Each checkpoint has three places in added: its id, its order and its JSON.
local added, settled, unheld, read_ahead, shared_json

local function send_added()
  local open, held, stored, place = {}, {}, {}, 1
  -- Redis looks through a small sorted set from its start, so the last goes in first.
  for index = #added - 2, 1, -3 do
    local checkpoint_id = added[index]
    open[place], open[place + 1] = added[index + 1], checkpoint_id
    held[place], held[place + 1] = '0', lease .. '|' .. checkpoint_id
    stored[place], stored[place + 1] = checkpoint_id, added[index + 2]
    place = place + 2
  end
  write('ZADD', OPEN, unpack(open))
  write('ZADD', HELD, unpack(held))
  write('HSET', CHECKPOINTS, unpack(stored))
end

-- Additions go first: a checkpoint can be issued and then settled, but an id is never issued again.
local function flush(...)
  -- The arguments of this command can have made another.
  if call ~= flush then return call(...) end
  call, read_ahead = redis.call, read_ahead and {}
  if #added > 0 then send_added() end
  if #unheld > 0 then call('ZREM', HELD, unpack(unheld)) end
  if #settled > 0 then
    call('ZREM', OPEN, unpack(settled))
    call('HDEL', CHECKPOINTS, unpack(settled))
  end
  return call(...)
end

local function hold_back() call, added, settled, unheld = flush, {}, {}, {} end

-- A request comes from one process, and has one lease.
local function add_later(checkpoint_id, process, label)
  if call ~= flush then hold_back() end
  shared_json = shared_json or string.format('","lease":"%s","since":%d,"process":', lease, now) .. cjson.encode(process)
  local size, ending = #added, label and ',"label":' .. cjson.encode(label) .. '}' or '}'
  added[size + 1], added[size + 2] = checkpoint_id, string.format('%d', t.issued)
  added[size + 3] = '{"holder":"' .. checkpoint_id .. shared_json .. ending
end

local function remove_later(checkpoint_id, of_lease)
  if call ~= flush then hold_back() end
  settled[#settled + 1] = checkpoint_id
  if of_lease then unheld[#unheld + 1] = of_lease .. '|' .. checkpoint_id end
end

local function load_to_settle(checkpoint_id)
  if not read_ahead then
    local ids, by_id = {}, {}
    for index = 1, #operations do
      if operations[index][1] == 'settle' then ids[#ids + 1] = operations[index][2] end
    end
    local found = call('HMGET', CHECKPOINTS, unpack(ids))
    for index = 1, #ids do by_id[ids[index]] = found[index] end
    hold_back()
    read_ahead = by_id
  end
  local stored = read_ahead[checkpoint_id] or call('HGET', CHECKPOINTS, checkpoint_id)
  read_ahead[checkpoint_id] = nil
  return stored and cjson.decode(stored)
end
`
