/** The store on Redis: each request is one call of a script, and hints go over one channel. */
import * as Effect from "effect/Effect"
import type { Redis } from "effect/persistence/Redis"
import * as Queue from "effect/Queue"
import { show } from "../input.ts"
import { idOf, type Reply, type Request, type Server, type Undelivered } from "../store/protocol.ts"
import { keysOf, script } from "./lua/script.lua.ts"
import { makeNameScan } from "./nameScan.ts"
import { makeScript } from "./scripts.ts"
import { type Look, makeTopicIndex } from "./batchTopicIndex.ts"
import { decodeReply, encodeRequest } from "./wireFormat.ts"

export const makeRedisServer = Effect.fnUntraced(function* (
  redis: Redis["Service"],
  prefix: string = "effect-barriers"
): Effect.fn.Return<Server> {
  // A brace would move the hash tag.
  if (typeof prefix !== "string" || !/^[^{}\p{Surrogate}]+$/u.test(prefix)) {
    throw new RangeError(`Distributed.layerRedis: prefix must be text without braces, got ${show(prefix)}`)
  }
  const channel = `${prefix}:hints`
  const call = yield* makeScript(redis, script)
  const topics = yield* makeTopicIndex(redis, prefix, channel)
  let hasPermissions = false

  const miss = (missed: Undelivered): Effect.Effect<never, Undelivered> => {
    hasPermissions &&= missed.diagnosis !== "refused" && missed.diagnosis !== "stopped halfway"
    return Effect.fail(missed)
  }

  const exchange = <A>(
    request: Request,
    sentAt: number,
    take: (reply: Reply, look?: Look) => A
  ): Effect.Effect<A, Undelivered> => {
    const keys = keysOf(prefix, request.name, request.expects !== "primitive")
    const onSuccess = (text: unknown): Effect.Effect<A, Undelivered> => {
      try {
        const json = JSON.parse(String(text)) as Record<string, unknown>
        if (json.id !== idOf(request))
          return miss({ diagnosis: "unanswered", cause: new Error("The reply was to another request") })
        if (json.refusal === "Denied")
          return miss({ diagnosis: "refused", cause: new Error(`The user may not run ${String(json.detail)}`) })
        hasPermissions ||= json.refusal === undefined && request.retentionMillis > 0
        return Effect.succeed(take(decodeReply(request, json), json.look as Look | undefined))
      } catch (cause) {
        return miss({ diagnosis: "corrupt", cause })
      }
    }
    const calling = call(keys, encodeRequest(request, channel), `${sentAt}`, hasPermissions ? "0" : "1")
    return Effect.matchEffect(calling, { onSuccess, onFailure: miss })
  }

  const send: Server["send"] = (request, sentAt) =>
    request.expects === "primitive"
      ? exchange(request, sentAt, (reply) => reply)
      : topics.around(
          request,
          Effect.suspend(() => exchange(request, sentAt, (reply, look) => [reply, look] as const))
        )

  const listen: Server["listen"] = Effect.fnUntraced(function* (onHint) {
    const messages = yield* redis.subscribe(channel)
    // Anything may have changed before the subscription began.
    onHint()
    while (true) {
      for (const { message } of yield* Queue.takeAll(messages)) if (message !== "") onHint(...message.split(" ", 2))
    }
  })
  return { send, listen, due: topics.due, names: yield* makeNameScan(redis, prefix) }
})
