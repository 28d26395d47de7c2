/** Calls a Lua script by its hash, and says what is known when that fails. */
import * as Effect from "effect/Effect"
import type { Redis, RedisError } from "effect/persistence/Redis"
import { toHex } from "../store/names.ts"
import type { Undelivered } from "../store/protocol.ts"

export type Script = (keys: ReadonlyArray<string>, args: ReadonlyArray<string>) => Effect.Effect<unknown, Undelivered>

/** What Redis, or its client, said. */
export const messageOf = ({ cause }: RedisError): string => (cause instanceof Error ? cause.message : "")

/** Redis does not take writes. Inside a script it says so at the first write or not at all, so nothing was written. */
const takesNoWrites = /\b(OOM|READONLY|NOREPLICAS|MISCONF)\b/
/** Redis did not start the script, and may do so later. */
const isNotReady = /^(NOSCRIPT|LOADING|BUSY|TRYAGAIN|CLUSTERDOWN|MASTERDOWN)\b/
/** Redis did not start the script, and will not until somebody changes its settings. */
const isNotAllowed = /^(NOPERM|NOAUTH|WRONGPASS|CROSSSLOT|ERR unknown command)\b/
/** An ACL refused a command inside the script, in the words of Redis 7.2 and of earlier versions. */
const isDeniedInside = /ACL failure in script|executing the script can't/
/** The script runs these two commands before any write. */
const namesFirstRead = /'(time|hmget)'/i
/** A key has another type than the script gave it, or the script threw on what it read. */
const isUnusableState = /\bWRONGTYPE\b|^ERR.*user_script/

const diagnose = (message: string): Undelivered["diagnosis"] => {
  if (takesNoWrites.test(message) || isNotReady.test(message)) return "refused for now"
  if (isDeniedInside.test(message)) return namesFirstRead.test(message) ? "refused" : "stopped halfway"
  if (isNotAllowed.test(message)) return "refused"
  return isUnusableState.test(message) ? "corrupt" : "unanswered"
}

export const undelivered = (error: RedisError): Undelivered => ({
  diagnosis: diagnose(messageOf(error)),
  cause: error.cause
})

const sha1Of = async (text: string): Promise<string> => {
  const digest = await crypto.subtle.digest("SHA-1", new TextEncoder().encode(text))
  return toHex(new Uint8Array(digest))
}

export const makeScript = Effect.fnUntraced(function* (redis: Redis["Service"], lua: string): Effect.fn.Return<Script> {
  const sha = yield* Effect.promise(() => sha1Of(lua))
  return (keys, args) =>
    Effect.catch(redis.send("EVALSHA", sha, `${keys.length}`, ...keys, ...args), (error) => {
      if (!messageOf(error).startsWith("NOSCRIPT")) return Effect.fail(undelivered(error))
      // `EVAL` also loads the script, and in a cluster it does so on the node that lacks it.
      return Effect.mapError(redis.send("EVAL", lua, `${keys.length}`, ...keys, ...args), undelivered)
    })
})
