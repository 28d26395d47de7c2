import { pageLimit } from "../../store/batchProtocol.ts"

/** How many jobs one `HSCAN` asks for. A page can exceed `pageLimit` by about this many. */
const jobsPerScan = 32

/**
 * The operation `jobs`. The twin of the engine's `batchListing.ts`, although the two differ in the order of the jobs
 * and in where a page ends.
 *
 * While `QUEUED` is listed, a page's `from` is `open:<above>:<up to>`, as in the engine. For `JOBS` it is `settled:` at
 * first, and then `settled:<cursor>:<an earlier cursor>:<the first key that the earlier cursor gave>`.
 *
 * Needs `batchState`.
 * Gives `reads.jobs`.
 */
export const batchListing: string = /* lua */ `
-- The value is opaque text, and the failure is JSON. Each may be nil.
local function add_to_page(page, key, state, value, failure)
  local json = '{"key":' .. cjson.encode(key) .. ',"state":"' .. state .. '"'
  if value then json = json .. ',"value":' .. cjson.encode(value) end
  if failure then json = json .. ',"failure":' .. failure end
  page.jobs[#page.jobs + 1] = json .. '}'
end

local function count_as_read(page, bytes)
  page.jobs_read = page.jobs_read + 1
  page.bytes_read = page.bytes_read + bytes
end

local function is_full(page)
  return page.jobs_read >= ${pageLimit.jobs} or page.bytes_read >= ${pageLimit.bytes}
end

-- Fills the page from QUEUED, and returns the next page's 'from'. lowest and up_to are bounds for ZRANGEBYSCORE.
local function list_unsettled(page, lowest, up_to)
  local state = state_of_unsettled()
  local has_failures = state == 'failed' and settings.definition ~= nil
  for _, key in ipairs(call('ZRANGEBYSCORE', QUEUED, lowest, up_to, 'LIMIT', '0', '${pageLimit.jobs}')) do
    local failure = has_failures and failure_of_abandoned(key) or nil
    add_to_page(page, key, state, nil, failure)
    count_as_read(page, #key + #(failure or ''))
    if is_full(page) then
      local order = tonumber(call('ZSCORE', QUEUED, key))
      return 'open:' .. digits(order) .. ':' .. up_to
    end
  end
  return 'settled:'
end

-- Returns the next cursor, and a list in which each key is followed by what JOBS has for that key.
local function scan_jobs(cursor)
  return unpack(call('HSCAN', JOBS, cursor, 'COUNT', '${jobsPerScan}'))
end

-- Each Redis process orders a hash in its own way, so after a failover, a restart or a move of the slot, a cursor would
-- skip jobs. The scan therefore starts again unless an earlier cursor still leads to the key that it led to before.
local function cursor_to_resume(from)
  local cursor, earlier_cursor, earlier_key = string.match(from, '^settled:(%d+):(%d+):(.*)$')
  if not cursor then return '0' end
  local _, entries = scan_jobs(earlier_cursor)
  for index = 1, #entries, 2 do
    if entries[index] == earlier_key then return cursor end
  end
  return '0'
end

local function add_if_settled(page, key, stored)
  local state = state_of_settled(stored)
  if not state then return end
  -- JOBS has a letter for the state, and then in a defined batch the job's value or failure.
  local after_letter = #stored > 1 and string.sub(stored, 2) or nil
  if state == 'succeeded' then
    add_to_page(page, key, state, after_letter, nil)
  else
    add_to_page(page, key, state, nil, after_letter)
  end
end

-- Fills the page from JOBS, and returns the next page's 'from', or nil after the last page.
local function list_settled(page, cursor)
  while true do
    local next_cursor, entries = scan_jobs(cursor)
    for index = 1, #entries, 2 do
      local key, stored = entries[index], entries[index + 1]
      add_if_settled(page, key, stored)
      count_as_read(page, #key + #stored)
    end
    -- A scan both starts and ends at the cursor '0'.
    if next_cursor == '0' then return nil end
    if is_full(page) then return 'settled:' .. next_cursor .. ':' .. cursor .. ':' .. entries[1] end
    cursor = next_cursor
  end
end

function reads.jobs(from)
  local page = { jobs = {}, jobs_read = 0, bytes_read = 0 }
  local above, up_to = string.match(from, '^open:(%d+):(%d+)$')
  local next_from
  if from == '' then
    next_from = list_unsettled(page, '-inf', digits(batch.lastOrder))
  elseif above then
    -- '(' makes the bound exclusive.
    next_from = list_unsettled(page, '(' .. above, up_to)
  else
    next_from = list_settled(page, cursor_to_resume(from))
  end
  local next_field = next_from and ',"next":' .. cjson.encode(next_from) or ''
  return '{"jobs":[' .. table.concat(page.jobs, ',') .. ']' .. next_field .. '}'
end
`
