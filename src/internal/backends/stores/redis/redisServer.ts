/** The store on Redis: each request is one call of a script, and hints go over one channel. */
import * as Effect from "effect/Effect"
import type { Redis, RedisError } from "effect/persistence/Redis"
import * as Queue from "effect/Queue"
import { show } from "../../../input.ts"
import { toHex } from "../names.ts"
import { idOf, type Reply, type Request, type Server, type Undelivered } from "../protocol.ts"
import { keysOf, script } from "./lua/script.lua.ts"
import { decodeReply, encodeRequest } from "./wireFormat.ts"

const messageOf = ({ cause }: RedisError): string => (cause instanceof Error ? cause.message : "")

const diagnose = (message: string): Undelivered["diagnosis"] => {
  // Inside a script, these come before its first write or not at all.
  if (
    /\b(OOM|READONLY|NOREPLICAS|MISCONF)\b|^(NOSCRIPT|LOADING|BUSY|TRYAGAIN|CLUSTERDOWN|MASTERDOWN)\b/.test(message)
  ) {
    return "refused for now"
  }
  if (/ACL failure in script|executing the script can't/.test(message)) {
    return /'(time|hmget)'/i.test(message) ? "refused" : "stopped halfway"
  }
  if (/^(NOPERM|NOAUTH|WRONGPASS|CROSSSLOT|ERR unknown command)\b/.test(message)) return "refused"
  return /\bWRONGTYPE\b|^ERR.*user_script/.test(message) ? "corrupt" : "unanswered"
}

export const makeRedisServer = Effect.fnUntraced(function* (
  redis: Redis["Service"],
  prefix: string = "effect-barriers"
): Effect.fn.Return<Server> {
  // A brace would move the hash tag.
  if (typeof prefix !== "string" || !/^[^{}\p{Surrogate}]+$/u.test(prefix)) {
    throw new RangeError(`Distributed.layerRedis: prefix must be text without braces, got ${show(prefix)}`)
  }
  const channel = `${prefix}:hints`
  const sha = toHex(
    new Uint8Array(yield* Effect.promise(() => crypto.subtle.digest("SHA-1", new TextEncoder().encode(script))))
  )
  let hasPermissions = false

  const miss = (diagnosis: Undelivered["diagnosis"], cause: unknown): Effect.Effect<never, Undelivered> => {
    hasPermissions &&= diagnosis !== "refused" && diagnosis !== "stopped halfway"
    return Effect.fail({ diagnosis, cause })
  }

  const take = (request: Request, text: unknown): Effect.Effect<Reply, Undelivered> => {
    try {
      const json = JSON.parse(String(text)) as Record<string, unknown>
      if (json.id !== idOf(request)) return miss("unanswered", new Error("The reply was to another request"))
      if (json.refusal === "Denied") return miss("refused", new Error(`The user may not run ${String(json.detail)}`))
      hasPermissions ||= json.refusal === undefined && request.retentionMillis > 0
      return Effect.succeed(decodeReply(request, json))
    } catch (cause) {
      return miss("corrupt", cause)
    }
  }

  // `EVAL` also loads the script, and in a cluster it does so on the node that lacks it.
  const send = (request: Request, sentAt: number, isLoaded: boolean = true): Effect.Effect<Reply, Undelivered> => {
    const keys = keysOf(prefix, request.name)
    const args = [`${keys.length}`, ...keys, encodeRequest(request, channel), `${sentAt}`, hasPermissions ? "0" : "1"]
    return Effect.matchEffect(isLoaded ? redis.send("EVALSHA", sha, ...args) : redis.send("EVAL", script, ...args), {
      onSuccess: (text) => take(request, text),
      onFailure: (error) =>
        isLoaded && messageOf(error).startsWith("NOSCRIPT")
          ? send(request, sentAt, false)
          : miss(diagnose(messageOf(error)), error.cause)
    })
  }

  const listen: Server["listen"] = Effect.fnUntraced(function* (onHint) {
    const messages = yield* redis.subscribe(channel)
    // Anything may have changed before the subscription began.
    onHint()
    while (true) {
      for (const { message } of yield* Queue.takeAll(messages)) if (message !== "") onHint(...message.split(" ", 2))
    }
  })
  return { send, listen }
})
