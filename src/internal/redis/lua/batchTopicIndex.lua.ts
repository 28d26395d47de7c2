import { dueLimit, never } from "../../store/batchProtocol.ts"

/** How long a new entry waits for its batch to be created. */
const creationGraceMillis = 600_000
/** How long consumers leave an entry alone after they have failed to read its batch. */
const unreadableMillis = 60_000

/**
 * The script for a topic's index, which `batchTopicIndex.ts` explains. It is no fragment of the main script. Its one
 * key is the index, its first argument names one of `actions`, and the other arguments are that action's.
 *
 * A score goes to the client as the text that Redis prints, or as '' if there is no entry. It comes back as
 * `seen_score`, and shows whether anybody has touched the entry since.
 */
export const topicIndexScript: string = /* lua */ `
local INDEX = KEYS[1]
local seconds, microseconds = unpack(redis.call('TIME'))
local now = seconds * 1000 + math.floor(microseconds / 1000)

local function digits(number)
  return string.format('%d', number)
end

local function score_of(name)
  return redis.call('ZSCORE', INDEX, name) or ''
end

local function set_score(name, time)
  redis.call('ZADD', INDEX, digits(time), name)
end

local function is_untouched(name, seen_score)
  return seen_score ~= '' and score_of(name) == seen_score
end

local actions = {}

-- The batches that are due. If none is due and spot_check_number is given, the one batch that this number picks.
function actions.due(spot_check_number)
  local names = redis.call('ZRANGEBYSCORE', INDEX, '-inf', digits(now), 'LIMIT', '0', '${dueLimit}')
  if #names > 0 or not spot_check_number then return names end
  local rank = digits(tonumber(spot_check_number) % math.max(1, redis.call('ZCARD', INDEX)))
  return redis.call('ZRANGE', INDEX, rank, rank)
end

actions.score = score_of

-- Writes the entry of a batch that is about to be created.
function actions.expect(name)
  set_score(name, now + ${creationGraceMillis})
  return score_of(name)
end

-- Makes the look at a batch due by a time, and sends the hint if that makes it due at once.
function actions.lower(name, time, channel, hint)
  local old_score = tonumber(score_of(name)) or ${never}
  -- A time that has passed is stored as now. Steps then start in the order in which they fell due, and a name's next
  -- batch does not get the same score as the previous batch.
  local wanted = math.max(tonumber(time), now)
  -- The score always changes, so that a consumer that read the old score cannot raise or drop the entry.
  set_score(name, math.min(wanted, old_score - 1))
  if wanted == now and old_score > now then redis.pcall('PUBLISH', channel, hint) end
end

-- Does what lower does, but only if the entry is missing or too late. Returns 1 if it wrote, and otherwise 0.
function actions.mend(name, time, channel, hint)
  local score = tonumber(score_of(name))
  if score and score <= math.max(tonumber(time), now) then return 0 end
  actions.lower(name, time, channel, hint)
  return 1
end

-- Puts the look at a batch off until a time. A time of ${never}, which stands for never, drops the entry.
function actions.raise(name, seen_score, time)
  if not is_untouched(name, seen_score) then return end
  if tonumber(time) >= ${never} then
    redis.call('ZREM', INDEX, name)
  else
    set_score(name, tonumber(time))
  end
end

-- Drops the entry of a batch that does not exist. An entry that is not due may be of a batch about to be created.
function actions.absent(name, seen_score)
  if is_untouched(name, seen_score) and tonumber(seen_score) <= now then redis.call('ZREM', INDEX, name) end
end

function actions.unreadable(name, seen_score)
  if is_untouched(name, seen_score) then set_score(name, now + ${unreadableMillis}) end
end

local action = actions[ARGV[1]]
return action(unpack(ARGV, 2))
`
