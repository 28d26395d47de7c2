/** Each command that the script runs, and the least number of arguments that Redis takes for it. */
const leastArguments = {
  HMGET: 2,
  HGET: 2,
  HSET: 3,
  HSETNX: 3,
  HDEL: 2,
  HEXISTS: 2,
  EXISTS: 1,
  UNLINK: 1,
  PEXPIREAT: 2,
  ZADD: 3,
  ZREM: 2,
  ZCARD: 1,
  ZSCORE: 2,
  ZPOPMIN: 1,
  ZRANGE: 3,
  ZRANGEBYSCORE: 3,
  ZRANGEBYLEX: 3,
  ZREMRANGEBYRANK: 3
}

/** Entries of a Lua table: `{ command, argument count }`. */
export const commandsAsLua: string = Object.entries(leastArguments)
  .map(([command, count]) => `{ '${command}', ${count} }`)
  .join(", ")

/**
 * Reads the request, which `encodeRequest` wrote, and the time. Refuses a Redis user who may not run every command.
 *
 * Needs nothing.
 * Gives the keys, `request`, `operations`, `first_operation`, `sent_at`, `now`, `lease`, `refuse` and `may_run`.
 */
export const request: string = /* lua */ `
local STATE, CHECKPOINTS, OPEN, HELD, DEADLINES, FAILURES, ENDINGS = unpack(KEYS)
local request = cjson.decode(ARGV[1])
local sent_at = tonumber(ARGV[2])
-- redisServer.ts sets this until one request has passed the check below, and again after Redis refuses a command.
-- Without it, the script checks only the four commands that settle a checkpoint.
local checks_every_permission = ARGV[3] == 'true'

-- Each operation is a list: its name, then its arguments.
local operations = request.operations
local first_operation = operations[1][1]

-- The session's lease, or '' for none. Only renew_lease and own_lease, in leases.lua.ts, change it.
local lease = request.lease

local function refuse(reason, detail)
  return cjson.encode({ id = request.id, refusal = reason, detail = detail })
end

local time = redis.pcall('TIME')
if time.err then return refuse('Denied', 'TIME') end
local seconds, microseconds = time[1], time[2]
local now = seconds * 1000 + math.floor(microseconds / 1000)

-- A script that is refused a command stops halfway, so ACL permissions are checked before the first write. may_run is
-- false or nil where there is no check: Redis 6 has no acl_check_cmd, and a request with retentionMillis 0 may be an
-- operator's, whose Redis user may only read.
local may_run = request.retentionMillis > 0 and redis.acl_check_cmd
if may_run and checks_every_permission then
  -- The check wants a key, and enough other arguments, whose values do not matter.
  local sample_arguments = { STATE, '0', '0' }
  for _, entry in ipairs({ ${commandsAsLua} }) do
    local command, argument_count = unpack(entry)
    if not may_run(command, unpack(sample_arguments, 1, argument_count)) then return refuse('Denied', command) end
  end
end
`
