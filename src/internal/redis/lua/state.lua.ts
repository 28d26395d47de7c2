import { storedFields as fields } from "../wireFormat.ts"

/** A release that changes what is stored must still open version 1. */
const formatVersion = 1
/** A batch has a version of its own, which also keeps older releases away from it. */
const batchFormatVersion = "batch 1"

/** Each command of the script, with its least number of arguments. */
const commands =
  "HMGET2 HGET2 HSET3 HSETNX3 HDEL2 HEXISTS2 EXISTS1 UNLINK1 PEXPIREAT2 ZADD3 ZREM2 ZCARD1 ZSCORE2 ZPOPMIN1 ZRANGE3 " +
  "ZRANGEBYSCORE3 ZRANGEBYLEX3 ZREMRANGEBYRANK3"

/** Reads the request and the state, or creates the state. It writes nothing if it refuses. */
export const load: string = /* lua */ `
local STATE, CHECKPOINTS, OPEN, HELD, DEADLINES, FAILURES, ENDINGS = unpack(KEYS)
local call = redis.call
local id, session, sequence, instance, round, lease, settings, operations, history, expects = unpack(cjson.decode(ARGV[1]))
local channel, lease_ms, retention_ms, memory_ms = unpack(settings)
local seen_version, written_sequence, remembered_until = unpack(history)
local sent_at, checks_permissions = tonumber(ARGV[2]), ARGV[3] == '1'

local function refuse(reason, detail)
  return cjson.encode({ id = id, refusal = reason, detail = detail })
end

-- cjson would round numbers to 14 digits.
local function encode(t)
  return string.format('[${fields.map(() => "%d").join(",")}]', ${fields.map((field) => `t.${field}`).join(", ")})
end

-- Adding 0 throws on anything but a number.
local function to_tally(values)
  return { ${fields.map((field, index) => `${field} = values[${index + 1}] + 0`).join(", ")} }
end

local time = redis.pcall('TIME')
if time.err then return refuse('Denied', 'TIME') end
-- A script that is refused a command stops halfway, so the permissions are checked before the first write.
local may = retention_ms > 0 and redis.acl_check_cmd
for command, arity in string.gmatch(may and checks_permissions and '${commands}' or '', '(%a+)(%d)') do
  if not may(command, unpack({ STATE, '0', '0' }, 1, tonumber(arity))) then return refuse('Denied', command) end
end
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local session_field = 'session:' .. session
local format, stored_meta, stored_tally, stored_extra, last_call =
  unpack(call('HMGET', STATE, 'format', 'meta', 'tally', 'extra', session_field))

if not format then
  if call('EXISTS', STATE) == 1 then return refuse('Corrupt', 'the state has no format version') end
  local name, new_meta, count = unpack(operations[1])
  if name ~= 'join' then return refuse('Missing') end
  local new = { ${fields.map((field) => `${field} = 0`).join(", ")} }
  new.count, new.initial = count, count
  stored_meta, stored_tally = new_meta, encode(new)
  call('UNLINK', unpack(KEYS))
  format = expects == 'batch' and '${batchFormatVersion}' or '${formatVersion}'
  call('HSET', STATE, 'format', format, 'meta', stored_meta, 'tally', stored_tally)
elseif format ~= '${formatVersion}' and format ~= '${batchFormatVersion}' then
  return refuse('UnsupportedFormat', format)
end

local is_readable, meta, t = pcall(function() return cjson.decode(stored_meta), to_tally(cjson.decode(stored_tally)) end)
if not (is_readable and type(meta) == 'table' and type(meta.instance) == 'string') then
  return refuse('Corrupt', 'the state cannot be read')
end
if instance ~= '' and instance ~= meta.instance then return refuse('Missing') end
local is_batch = meta.kind == 'Batch'
if expects == (is_batch and 'primitive' or 'batch') then
  local is_join = operations[1][1] == 'join' or operations[1][1] == 'meta'
  return is_join and refuse('Mismatch', meta.kind) or refuse('Missing')
end
if round >= 0 and round ~= t.epoch then return refuse('LeaseLost') end

-- Version 1.0.0 rewrites the tally with its own fields only, so later ones have a field of their own. They note
-- the epoch and the checkpoints issued, since that version changes those without telling them.
local version, told, extra_epoch, extra_issued, kept, left, lost, extended, changed_at =
  unpack(cjson.decode(stored_extra or '[0,0,-1,0,0,0,0,0,0]'))
if t.expiresAt == 0 then changed_at = now end
if extra_epoch ~= t.epoch then left, lost = 0, 0 end
if extra_epoch ~= t.epoch or extra_issued ~= t.issued then kept = t.cleared end

-- A key that empties is deleted, and comes back without an expiry.
local written = {}
local function write(command, key, ...)
  written[key] = true
  return call(command, key, ...)
end

local function set_expiry(at)
  t.expiresAt = at
  for _, key in ipairs(KEYS) do written[key] = true end
end

local function set_deadline(member, at)
  write('ZADD', DEADLINES, at, member)
  if t.checkAt == 0 or at < t.checkAt then t.checkAt = at end
end
`
