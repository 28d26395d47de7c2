/** The store on Redis: each request is one call of a script, and hints go over one channel. */
import * as Effect from "effect/Effect"
import type { Redis } from "effect/persistence/Redis"
import * as Queue from "effect/Queue"
import { show } from "../input.ts"
import { idOf, type Request, type Server, type Undelivered } from "../store/protocol.ts"
import { type Look, makeTopicIndex, type ScriptReply } from "./batchTopicIndex.ts"
import { keysOf, script } from "./lua/script.lua.ts"
import { makeNameScan } from "./nameScan.ts"
import { decodeReply } from "./replies.ts"
import { makeScript } from "./scripts.ts"
import { encodeRequest } from "./wireFormat.ts"

const checkPrefix = (prefix: string): void => {
  // A brace would change which part of a key decides its hash slot.
  if (typeof prefix === "string" && /^[^{}\p{Surrogate}]+$/u.test(prefix)) return
  throw new RangeError(`Distributed.layerRedis: prefix must be text without braces, got ${show(prefix)}`)
}

const readReply = (request: Request, text: unknown): Effect.Effect<ScriptReply, Undelivered> => {
  try {
    const json = JSON.parse(String(text)) as Record<string, unknown>
    // A client that has lost a reply gives each later one to the wrong command.
    if (json.id !== idOf(request)) {
      return Effect.fail({ diagnosis: "unanswered", cause: new Error("The reply was to another request") })
    }
    if (json.refusal === "Denied") {
      return Effect.fail({ diagnosis: "refused", cause: new Error(`The user may not run ${String(json.detail)}`) })
    }
    return Effect.succeed({ reply: decodeReply(request, json), look: json.look as Look | undefined })
  } catch (cause) {
    return Effect.fail({ diagnosis: "corrupt", cause })
  }
}

export const makeRedisServer = Effect.fnUntraced(function* (
  redis: Redis["Service"],
  prefix: string = "effect-barriers"
): Effect.fn.Return<Server> {
  checkPrefix(prefix)
  const channel = `${prefix}:hints`
  const runScript = yield* makeScript(redis, script)
  const topicIndex = yield* makeTopicIndex(redis, prefix, channel)
  /** The script checks every permission until one request has passed that check, and again after any refusal. */
  let hasPermissions = false

  const sendToScript = (request: Request, sentAt: number): Effect.Effect<ScriptReply, Undelivered> => {
    const keys = keysOf(prefix, request.name, request.expects !== "primitive")
    const args = [encodeRequest(request, channel), `${sentAt}`, hasPermissions ? "0" : "1"]
    const answered = Effect.flatMap(runScript(keys, args), (text) => readReply(request, text))
    return Effect.matchEffect(answered, {
      onSuccess: (scriptReply) => {
        // The script makes no check for a request that has no retention.
        if (!("refusal" in scriptReply.reply) && request.retentionMillis > 0) hasPermissions = true
        return Effect.succeed(scriptReply)
      },
      onFailure: (failure) => {
        if (failure.diagnosis === "refused" || failure.diagnosis === "stopped halfway") hasPermissions = false
        return Effect.fail(failure)
      }
    })
  }

  const send: Server["send"] = (request, { onSent, sentAt }) => {
    onSent()
    if (request.expects === "primitive") return Effect.map(sendToScript(request, sentAt), ({ reply }) => reply)
    const sending = Effect.suspend(() => sendToScript(request, sentAt))
    return topicIndex.around(request, sending)
  }

  const listen: Server["listen"] = Effect.fnUntraced(function* (onHint) {
    const messages = yield* redis.subscribe(channel)
    // Anything may have changed before the subscription began.
    onHint()
    while (true) {
      for (const { message } of yield* Queue.takeAll(messages)) {
        const [instance, session] = message.split(" ", 2)
        if (message !== "") onHint(instance, session)
      }
    }
  })

  return { send, listen, due: topicIndex.due, names: yield* makeNameScan(redis, prefix) }
})
