import { commandsAsLua } from "./request.lua.ts"

/**
 * Finds out what `startCheck.ts` judges, and writes nothing. This is a whole script, and no fragment of the main one.
 * Its one key never exists, and its one argument is the channel for hints. It returns the JSON of `Findings`.
 */
export const startCheckScript: string = /* lua */ `
local key, channel = KEYS[1], ARGV[1]

local function may_run(command, ...)
  -- Redis 6 has no way to ask.
  if not redis.acl_check_cmd then return true end
  -- acl_check_cmd throws for a command that the server's settings have renamed or removed.
  local is_known, is_allowed = pcall(redis.acl_check_cmd, command, ...)
  return is_known and is_allowed
end

local denied = {}
-- The check wants a key, and enough other arguments, whose values do not matter.
local sample_arguments = { key, '0', '0' }
for _, entry in ipairs({ { 'TIME', 0 }, { 'EVAL', 2 }, { 'EVALSHA', 2 }, ${commandsAsLua} }) do
  local command, argument_count = unpack(entry)
  if not may_run(command, unpack(sample_arguments, 1, argument_count)) then denied[#denied + 1] = command end
end

-- The eviction policy matters only if maxmemory sets a limit. For a user who may not run INFO, the policy stays nil.
local eviction_policy = nil
local memory = may_run('INFO', 'memory') and redis.pcall('INFO', 'memory')
if type(memory) == 'string' and string.match(memory, '%smaxmemory:(%d+)') ~= '0' then
  eviction_policy = string.match(memory, 'maxmemory_policy:(%S+)')
end

return cjson.encode({
  key = key,
  denied = table.concat(denied, ' '),
  mayHint = may_run('PUBLISH', channel, '') and may_run('SUBSCRIBE', channel),
  evictionPolicy = eviction_policy
})
`
