/** Calls a Lua script by its hash. */
import * as Effect from "effect/Effect"
import { toHex } from "../store/names.ts"
import type { Copy, Undelivered } from "../store/protocol.ts"
import type { Connection } from "./connection.ts"
import { messageOf, undelivered } from "./redisErrors.ts"

export type Script = (
  copy: Copy,
  keys: ReadonlyArray<string>,
  args: ReadonlyArray<string>
) => Effect.Effect<unknown, Undelivered>

const sha1Of = async (text: string): Promise<string> => {
  const digest = await crypto.subtle.digest("SHA-1", new TextEncoder().encode(text))
  return toHex(new Uint8Array(digest))
}

export const makeScript = Effect.fnUntraced(function* (connection: Connection, lua: string): Effect.fn.Return<Script> {
  const sha = yield* Effect.promise(() => sha1Of(lua))
  return (copy, keys, args) =>
    Effect.catch(connection.send(copy, "EVALSHA", [sha, `${keys.length}`, ...keys, ...args]), (error) => {
      if (!messageOf(error).startsWith("NOSCRIPT")) return Effect.fail(undelivered(error))
      // `EVAL` also loads the script, and in a cluster it does so on the node that lacks it.
      return Effect.mapError(connection.send(copy, "EVAL", [lua, `${keys.length}`, ...keys, ...args]), undelivered)
    })
})
