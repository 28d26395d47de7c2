/**
 * For each topic, a sorted set of its batches. An entry's score is when a consumer should look at that batch next.
 *
 * In a cluster the index cannot share a slot with every batch, so it changes in calls of its own, and is only a pointer:
 * - An entry is written before its batch. It is dropped only once the finishing step has succeeded, or when it is due and
 *   its batch is absent.
 * - Whoever makes a look due sooner, or finds one due, lowers the entry before the call returns. A process that dies in
 *   between has acknowledged nothing to its queue, so the call is repeated.
 * - A consumer raises or drops an entry only if nobody has touched the entry since the consumer read it.
 * - Now and then a consumer makes a spot check: it looks at one entry that is not due, which finds whatever all this has missed.
 */
import * as Effect from "effect/Effect"
import type { Redis } from "effect/persistence/Redis"
import { type Due, never, topicHint } from "../store/batchProtocol.ts"
import type { Reply, Request, Undelivered } from "../store/protocol.ts"
import { topicIndexScript } from "./lua/batchTopicIndex.lua.ts"
import { makeScript } from "./scripts.ts"

/** One in this many calls of `due` is a spot check. */
const callsPerSpotCheck = 4

/** What the main script says of a batch that has a topic. */
export interface Look {
  readonly topic: string
  /** When a consumer should look at the batch next. It is `never` once the finishing step has succeeded. */
  readonly at: number
  /** Whether `at` may be earlier than the index has it. */
  readonly mayBeSooner: boolean
}

export interface ScriptReply {
  readonly reply: Reply
  readonly look: Look | undefined
}

/** Sends one request to the main script, each time that it runs. */
type Sending = Effect.Effect<ScriptReply, Undelivered>

export interface TopicIndex {
  readonly due: (topic: string) => Effect.Effect<Due, Undelivered>
  /** Sends a request that may be about a batch, with the calls before and after it that keep the index true. */
  readonly around: (request: Request, sending: Sending) => Effect.Effect<Reply, Undelivered>
}

type Action = "due" | "score" | "expect" | "lower" | "raise" | "absent" | "unreadable"

/** For a call that follows the request. The batch has changed by then, so any failure must get the request repeated. */
const afterRequest = (update: Effect.Effect<unknown, Undelivered>): Effect.Effect<unknown, Undelivered> =>
  Effect.mapError(update, ({ cause }) => ({ diagnosis: "unanswered", cause }))

export const makeTopicIndex = Effect.fnUntraced(function* (
  redis: Redis["Service"],
  prefix: string,
  channel: string
): Effect.fn.Return<TopicIndex> {
  const script = yield* makeScript(redis, topicIndexScript)

  const act = (topic: string, action: Action, ...args: Array<string>): Effect.Effect<unknown, Undelivered> =>
    script([`${prefix}:{${topicHint(topic)}}:due`], [action, ...args])

  const lower = (name: string, { at, topic }: Look): Effect.Effect<unknown, Undelivered> =>
    act(topic, "lower", name, `${at}`, channel, topicHint(topic))

  /** A `join` that may create a batch with a topic. */
  const aroundJoin = Effect.fnUntraced(function* (name: string, topic: string, sending: Sending) {
    const seenScore = String(yield* act(topic, "expect", name))
    const { look, reply } = yield* sending
    if (look === undefined) return reply
    // The join may have found a batch whose step has succeeded, which needs no entry.
    yield* afterRequest(look.at === never ? act(look.topic, "raise", name, seenScore, `${never}`) : lower(name, look))
    return reply
  })

  /** A consumer's look at a batch that the index of `topic` pointed to. */
  const aroundStartStep = Effect.fnUntraced(function* (name: string, topic: string, sending: Sending) {
    const seenScore = String(yield* act(topic, "score", name))
    const { look, reply } = yield* sending
    if (look?.topic === topic) {
      yield* afterRequest(act(topic, "raise", name, seenScore, `${look.at}`))
    } else {
      // A name that has passed to a batch of another topic, or of none, is as good as missing.
      const isUnreadable = "refusal" in reply && reply.refusal !== "Missing"
      yield* afterRequest(act(topic, isUnreadable ? "unreadable" : "absent", name, seenScore))
    }
    return reply
  })

  /**
   * By the time that the score is read, the entry may be that of the name's next batch. So the request is sent again,
   * which changes nothing, and the entry is dropped only if the finished batch is still the one that answers.
   */
  const dropAfterStep = Effect.fnUntraced(function* (name: string, topic: string, sending: Sending) {
    const seenScore = String(yield* act(topic, "score", name))
    if (seenScore === "") return
    const { look } = yield* sending
    if (look?.at === never) yield* act(topic, "raise", name, seenScore, `${never}`)
  })

  const aroundOther = Effect.fnUntraced(function* ({ expects, name, operations }: Request, sending: Sending) {
    const { look, reply } = yield* sending
    // An operator's look can end an idle batch, but that batch's entry is due by then.
    if (look === undefined || expects !== "batch") return reply
    const endsStep = operations.some(([operation]) => operation === "finishStep")
    if (look.at === never) {
      if (endsStep) yield* afterRequest(dropAfterStep(name, look.topic, sending))
    } else if (look.mayBeSooner || endsStep) {
      yield* afterRequest(lower(name, look))
    }
    return reply
  })

  const around: TopicIndex["around"] = (request, sending) => {
    const [first] = request.operations
    if (first?.[0] === "startStep") {
      const [, topic] = first
      return aroundStartStep(request.name, topic, sending)
    }
    if (first?.[0] === "join") {
      const [, { batch }] = first
      if (batch?.topic !== undefined) return aroundJoin(request.name, batch.topic, sending)
    }
    return aroundOther(request, sending)
  }

  /** It starts at random, so that processes check different entries. */
  let dueCalls = Math.floor(Math.random() * 2 ** 30)

  const due = Effect.fnUntraced(function* (topic: string) {
    dueCalls++
    const spotCheckNumber = dueCalls % callsPerSpotCheck === 0 ? [`${dueCalls / callsPerSpotCheck}`] : []
    const names = (yield* act(topic, "due", ...spotCheckNumber)) as ReadonlyArray<string>
    return { names }
  })

  return { around, due }
})
