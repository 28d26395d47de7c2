/**
 * For each topic, a sorted set of its batches by when a consumer should look at them next.
 *
 * In a cluster it cannot share a slot with every batch, so it changes in steps of its own, and is only a pointer:
 * - An entry is written before its batch, and dropped only once the step has succeeded or it is due and its batch absent.
 * - Whoever makes a look due sooner, or finds one due, lowers the entry before the call returns. A process that dies in
 *   between has acknowledged nothing to its queue, so the call is repeated.
 * - A consumer raises or drops an entry only if nobody has touched it since it looked.
 * - Consumers also look at one entry now and then that is not due, which finds whatever all this has missed.
 */
import * as Effect from "effect/Effect"
import type { Redis } from "effect/persistence/Redis"
import { type Due, dueLimit, never, topicHint } from "../store/batchProtocol.ts"
import type { Reply, Request, Undelivered } from "../store/protocol.ts"
import { makeScript } from "./scripts.ts"

/** How long an entry may wait for its batch to be created, and how long one that cannot be read is left alone. */
const [graceMillis, unreadableMillis] = [600_000, 60_000]
const looksPerSweep = 4

const lua = /* lua */ `
local action, name, at, seen, channel, hint = unpack(ARGV)
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
if action == 'due' then
  local names = redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', now, 'LIMIT', 0, ${dueLimit})
  if #names > 0 or at == '' then return names end
  local rank = tonumber(at) % math.max(1, redis.call('ZCARD', KEYS[1]))
  return redis.call('ZRANGE', KEYS[1], rank, rank)
end
local score = redis.call('ZSCORE', KEYS[1], name) or ''
if action == 'score' then return score end
if action == 'expect' then
  redis.call('ZADD', KEYS[1], now + ${graceMillis}, name)
  return redis.call('ZSCORE', KEYS[1], name)
end
if action == 'lower' then
  -- It always changes, so that a consumer that looked before this does not undo it. What is due goes in as of now,
  -- so that steps start in order, and a name's next batch does not get the score of the one before.
  redis.call('ZADD', KEYS[1], math.min(math.max(tonumber(at), now), (tonumber(score) or ${never}) - 1), name)
  if tonumber(at) <= now and (tonumber(score) or ${never}) > now then redis.pcall('PUBLISH', channel, hint) end
elseif score ~= seen or score == '' then
  return 0
elseif action == 'absent' then
  if tonumber(score) <= now then redis.call('ZREM', KEYS[1], name) end
elseif tonumber(at) >= ${never} then
  redis.call('ZREM', KEYS[1], name)
else
  redis.call('ZADD', KEYS[1], action == 'unreadable' and now + ${unreadableMillis} or at, name)
end
return 1
`

/** What the script says of a batch that has a topic. */
export type Look = readonly [topic: string, at: number, isSooner: boolean]

type Sending = Effect.Effect<readonly [Reply, Look | undefined], Undelivered>

export interface TopicIndex {
  readonly due: (topic: string) => Effect.Effect<Due, Undelivered>
  /** Sends a request about a batch, with the steps that keep the index true. */
  readonly around: (request: Request, sending: Sending) => Effect.Effect<Reply, Undelivered>
}

export const makeTopicIndex = Effect.fnUntraced(function* (
  redis: Redis["Service"],
  prefix: string,
  channel: string
): Effect.fn.Return<TopicIndex> {
  const script = yield* makeScript(redis, lua)
  const act = (topic: string, action: string, name = "", at = "", seen = ""): Effect.Effect<unknown, Undelivered> =>
    script([`${prefix}:{${topicHint(topic)}}:due`], action, name, at, seen, channel, topicHint(topic))
  let looks = Math.floor(Math.random() * 2 ** 30)

  /** The entry may be the name's next batch's by the time it is read. Repeating the request shows that it is not. */
  const dropAfterStep = Effect.fnUntraced(function* (topic: string, name: string, sending: Sending) {
    const seen = String(yield* act(topic, "score", name))
    if (seen === "") return
    const [, look] = yield* sending
    if (look?.[1] === never) yield* act(topic, "raise", name, `${never}`, seen)
  })

  const around = Effect.fnUntraced(function* ({ expects, name, operations }: Request, sending: Sending) {
    const [first] = operations
    const created = first![0] === "join" ? first![1].batch?.topic : undefined
    const consumed = first![0] === "startStep" ? first![1] : undefined
    const known = created ?? consumed
    const seen = known && String(yield* act(known, created ? "expect" : "score", name))
    const [reply, look] = yield* sending

    const update = Effect.suspend((): Effect.Effect<unknown, Undelivered> => {
      if (consumed !== undefined) {
        const isAbsent = "refusal" in reply ? reply.refusal === "Missing" : look?.[0] !== consumed
        return act(consumed, isAbsent ? "absent" : look ? "raise" : "unreadable", name, `${look?.[1] ?? 0}`, seen)
      }
      // An operator's look can end an idle batch, whose entry is due by then.
      if (look === undefined || expects !== "batch") return Effect.void
      const [topic, at, isSooner] = look
      const isStepOver = operations.some(([operation]) => operation === "finishStep")
      if (at === never && created) return act(topic, "raise", name, `${at}`, seen)
      if (at === never) return isStepOver ? dropAfterStep(topic, name, sending) : Effect.void
      return isSooner || isStepOver || created ? act(topic, "lower", name, `${at}`) : Effect.void
    })
    // The batch has changed by now, so whatever goes wrong here, the request must be repeated.
    yield* Effect.mapError(update, ({ cause }): Undelivered => ({ diagnosis: "unanswered", cause }))
    return reply
  })

  return {
    around,
    due: (topic) =>
      Effect.suspend(() => {
        const sweep = ++looks % looksPerSweep === 0 ? `${looks / looksPerSweep}` : ""
        return Effect.map(act(topic, "due", "", sweep), (names) => ({ names: names as Array<string> }))
      })
  }
})
