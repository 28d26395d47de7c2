/**
 * How the other fragments run Redis commands.
 *
 * Needs nothing.
 * Gives `call`, `write`, `digits`, `keys_to_expire` and `before_next_command`.
 */
export const commands: string = /* lua */ `
-- While writes are held back (see bulk.lua.ts), this is the function that sends them.
local before_next_command = nil

local function call(...)
  if before_next_command then
    local send_held_back = before_next_command
    before_next_command = nil
    send_held_back()
  end
  return redis.call(...)
end

-- The keys that save_state must give the name's expiry.
local keys_to_expire = {}

-- For a command that can create its key. Redis deletes a key that empties, and it comes back without an expiry.
local function write(command, key, ...)
  keys_to_expire[key] = true
  return call(command, key, ...)
end

-- A whole number as text. No command is given a Lua number, since Redis would print it in a way of its own: versions
-- 7.2.0 to 7.2.4 make 9e+13 of a time. Lua's own conversion, and cjson's, round to 14 digits.
local function digits(number)
  return string.format('%d', number)
end
`
