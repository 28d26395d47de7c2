/** Calls a Lua script by its hash, and says what is known when that fails. */
import * as Effect from "effect/Effect"
import type { Redis } from "effect/persistence/Redis"
import { toHex } from "../store/names.ts"
import type { Undelivered } from "../store/protocol.ts"

export type Script = (keys: ReadonlyArray<string>, ...args: Array<string>) => Effect.Effect<unknown, Undelivered>

const messageOf = (cause: unknown): string => (cause instanceof Error ? cause.message : "")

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

export const undelivered = ({ cause }: { readonly cause: unknown }): Undelivered => ({
  diagnosis: diagnose(messageOf(cause)),
  cause
})

export const makeScript = Effect.fnUntraced(function* (redis: Redis["Service"], lua: string): Effect.fn.Return<Script> {
  const sha = toHex(
    new Uint8Array(yield* Effect.promise(() => crypto.subtle.digest("SHA-1", new TextEncoder().encode(lua))))
  )
  return (keys, ...args) =>
    Effect.catch(redis.send("EVALSHA", sha, `${keys.length}`, ...keys, ...args), (error) =>
      // `EVAL` also loads the script, and in a cluster it does so on the node that lacks it.
      messageOf(error.cause).startsWith("NOSCRIPT")
        ? Effect.mapError(redis.send("EVAL", lua, `${keys.length}`, ...keys, ...args), undelivered)
        : Effect.fail(undelivered(error))
    )
})
