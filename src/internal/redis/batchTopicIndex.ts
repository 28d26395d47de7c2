/**
 * For each `Topic`, a sorted set of its batches. An entry's score is when a consumer should look at that batch next.
 *
 * In a cluster the index cannot share a slot with every batch, so the index changes in calls of its own. An entry
 * therefore says only where to look, and the batch itself decides whether its step is due. The rules are:
 * - An entry is written before its batch. It is dropped only once the finishing step has succeeded, or when it is due
 *   and its batch is absent.
 * - Whoever makes a look due sooner, or finds a look due, lowers the entry's score before the call returns. A process
 *   that dies before it has lowered the score has acknowledged nothing to its queue, so the call is repeated.
 * - A consumer raises or drops an entry only if nobody has touched the entry since the consumer read it.
 * - Now and then a consumer makes a spot check: it looks at a batch whose entry is not due, in case the score is too
 *   late.
 * - The index's node can lose an entry while the batch's node loses nothing. So whoever looks at a batch mends its
 *   entry: an operator every time, and any other process every `mendEveryMillis`.
 */
import * as Effect from "effect/Effect"
import { never, type Topic, topicHint, topicOf } from "../store/batchProtocol.ts"
import { promptly } from "../store/client.ts"
import type { Copy, Reply, Request, Server, Undelivered } from "../store/protocol.ts"
import type { Connection } from "./connection.ts"
import { topicIndexScript } from "./lua/batchTopicIndex.lua.ts"
import { makeScript } from "./scripts.ts"

/** One in this many calls of `due` is a spot check. */
const callsPerSpotCheck = 4
const mendEveryMillis = 10_000

/** What the main script says of a batch that has a topic. */
export interface Look {
  readonly topic: Topic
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

/** One copy of a request about the batch `name`. */
interface Call {
  readonly name: string
  readonly copy: Copy
  readonly sending: Sending
}

export interface TopicIndex {
  readonly due: Server["due"]
  /** Sends a request that may be about a batch, with the calls before and after it that keep the index true. */
  readonly around: (request: Request, copy: Copy, sending: Sending) => Effect.Effect<Reply, Undelivered>
}

/** The functions of the table `actions` in `topicIndexScript`, which explains each. */
type Action = "due" | "score" | "expect" | "lower" | "mend" | "raise" | "absent" | "unreadable"

/** For a call that follows the request. The batch has changed by then, so any failure must get the request repeated. */
const afterRequest = (update: Effect.Effect<unknown, Undelivered>): Effect.Effect<unknown, Undelivered> =>
  Effect.mapError(update, ({ cause }) => ({ diagnosis: "unanswered", cause }))

/** The batches whose entries this process has written or checked. All are forgotten every `mendEveryMillis`. */
class RecentlyChecked {
  readonly #names = new Set<string>()
  #forgetAt = 0

  /** `true` if the name had not been checked recently. */
  add(name: string): boolean {
    const now = performance.now()
    if (now >= this.#forgetAt) {
      this.#names.clear()
      this.#forgetAt = now + mendEveryMillis
    }
    if (this.#names.has(name)) return false
    this.#names.add(name)
    return true
  }
}

export const makeTopicIndex = Effect.fnUntraced(function* (
  connection: Connection,
  prefix: string,
  channel: string
): Effect.fn.Return<TopicIndex> {
  const script = yield* makeScript(connection, topicIndexScript)
  const recentlyChecked = new RecentlyChecked()

  const act = (copy: Copy, topic: Topic, action: Action, ...args: Array<string>): Effect.Effect<unknown, Undelivered> =>
    script(copy, [`${prefix}:{${topicHint(topic)}}:due`], [action, ...args])

  const bringForward = (
    action: "lower" | "mend",
    { copy, name }: Call,
    { at, topic }: Look
  ): Effect.Effect<unknown, Undelivered> => act(copy, topic, action, name, `${at}`, channel, topicHint(topic))

  /** A `join` that may create a batch with a topic. */
  const aroundJoin = Effect.fnUntraced(function* (call: Call, topic: Topic) {
    const { copy, name } = call
    const seenScore = String(yield* act(copy, topic, "expect", name))
    const { look, reply } = yield* call.sending
    if (look === undefined) return reply
    recentlyChecked.add(name)
    // The join may have found a batch whose step has succeeded, which needs no entry.
    if (look.at === never) yield* afterRequest(act(copy, look.topic, "raise", name, seenScore, `${never}`))
    else yield* afterRequest(bringForward("lower", call, look))
    return reply
  })

  /** A consumer's look at a batch that the index of `topic` pointed to. */
  const aroundStartStep = Effect.fnUntraced(function* ({ copy, name, sending }: Call, topic: Topic) {
    const seenScore = String(yield* act(copy, topic, "score", name))
    const { look, reply } = yield* sending
    if (look !== undefined && topicHint(look.topic) === topicHint(topic)) {
      yield* afterRequest(act(copy, topic, "raise", name, seenScore, `${look.at}`))
    } else {
      // A name that has passed to a batch of another topic, or of none, is as good as missing.
      const isUnreadable = "refusal" in reply && reply.refusal !== "Missing"
      yield* afterRequest(act(copy, topic, isUnreadable ? "unreadable" : "absent", name, seenScore))
    }
    return reply
  })

  /**
   * By the time that the score is read, the entry may be that of the name's next batch. So the request is sent again,
   * which changes nothing, and the entry is dropped only if a batch whose step has succeeded is still the one that
   * answers.
   */
  const dropIfStepIsDone = Effect.fnUntraced(function* ({ copy, name, sending }: Call, topic: Topic) {
    const seenScore = String(yield* act(copy, topic, "score", name))
    if (seenScore === "") return
    const { look } = yield* sending
    if (look?.at === never) yield* act(copy, topic, "raise", name, seenScore, `${never}`)
  })

  /**
   * The request itself has been served, so `mend` neither fails nor waits long if the index refuses or is out of reach.
   */
  const mend = (call: Call, look: Look): Effect.Effect<void> => {
    const mending = Effect.gen(function* () {
      const hasWritten = (yield* bringForward("mend", call, look)) === 1
      // The entry may have been missing because the step has succeeded since the look. The new entry must then go too.
      if (hasWritten) yield* dropIfStepIsDone(call, look.topic)
    })
    return promptly(Effect.ignore(mending), undefined)
  }

  const aroundOther = Effect.fnUntraced(function* (call: Call, { expects, operations }: Request) {
    const { look, reply } = yield* call.sending
    if (look === undefined) return reply
    const endsStep = operations.some(([operation]) => operation === "finishStep")
    // A primitive's requests never come here, so the only other value is an operator's `"either"`.
    const isOperator = expects !== "batch"
    if (look.at === never) {
      if (endsStep) yield* afterRequest(dropIfStepIsDone(call, look.topic))
    } else if (!isOperator && (look.mayBeSooner || endsStep)) {
      yield* afterRequest(bringForward("lower", call, look))
    } else if (isOperator || recentlyChecked.add(call.name)) {
      // An operator's look can end an idle batch. That batch's entry is due by then, unless it needs mending.
      yield* mend(call, look)
    }
    return reply
  })

  const around: TopicIndex["around"] = (request, copy, sending) => {
    const call: Call = { name: request.name, copy, sending }
    const [first] = request.operations
    if (first?.[0] === "startStep") {
      const [, name, definition] = first
      return aroundStartStep(call, { name, isDefined: definition !== undefined })
    }
    if (first?.[0] === "join") {
      const [, { batch }] = first
      const topic = topicOf(batch)
      if (topic !== undefined) return aroundJoin(call, topic)
    }
    return aroundOther(call, request)
  }

  /** The count starts at random, so that processes check different entries. */
  let dueCalls = Math.floor(Math.random() * 2 ** 30)

  const due = Effect.fnUntraced(function* (topic: Topic, copy: Copy) {
    dueCalls++
    const spotCheckNumber = dueCalls % callsPerSpotCheck === 0 ? [`${dueCalls / callsPerSpotCheck}`] : []
    const names = (yield* act(copy, topic, "due", ...spotCheckNumber)) as ReadonlyArray<string>
    return { names }
  })

  return { around, due }
})
