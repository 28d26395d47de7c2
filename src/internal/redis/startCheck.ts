/**
 * What `layerRedis` checks when it starts. A setup that cannot work is a defect, as a bad option is, and one that works
 * in part gets a warning. A Redis that does not answer is not judged, so that a process can start in an outage.
 */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import { show } from "../input.ts"
import { onSystemClock } from "../store/client.ts"
import { type Undelivered, unwatchedCopy } from "../store/protocol.ts"
import type { Connection } from "./connection.ts"
import { startCheckScript } from "./lua/startCheck.lua.ts"
import { makeScript } from "./scripts.ts"

/** How long the start waits for Redis to answer. */
const patienceMillis = 2000

const Findings = Schema.Struct({
  /** The script's key, as it reached Redis. */
  key: Schema.String,
  /** The commands that the user may not run, with spaces between them. */
  denied: Schema.String,
  mayHint: Schema.Boolean,
  evictionPolicy: Schema.optionalKey(Schema.String)
})
const parseFindings = Schema.decodeUnknownOption(Schema.fromJsonString(Findings))

/** Every request needs these commands. */
const neededToLook = ["EVAL", "EVALSHA", "TIME", "HMGET"]
/** A Redis user who may run none of these commands is assumed to be an operator's, and read-only on purpose. */
const neededToStore = ["HSET", "HSETNX", "ZADD"]

const refuse = (why: string, cause?: unknown): Effect.Effect<never> =>
  Effect.die(new Error(`Distributed.layerRedis: ${why}`, { cause }))

const warn = (what: string): Effect.Effect<void> => Effect.logWarning(`Distributed.layerRedis: ${what}`)

const judgeCommands = (denied: ReadonlyArray<string>): Effect.Effect<void> => {
  if (denied.length === 0) return Effect.void
  const mayLook = neededToLook.every((command) => !denied.includes(command))
  const onlyReads = neededToStore.every((command) => denied.includes(command))
  if (mayLook && onlyReads) return warn("the Redis user may not write, so this store can only inspect and list")
  return refuse(`the Redis user may not run ${denied.join(", ")}. Allow each with ACL SETUSER.`)
}

const judgeReply = Effect.fnUntraced(function* (reply: unknown, sentKey: string, channel: string) {
  const findings = parseFindings(String(reply))
  if (Option.isNone(findings)) {
    return yield* refuse(`the Redis service's send must yield a script's reply as text, and it yielded ${show(reply)}`)
  }
  const { denied, evictionPolicy, key, mayHint } = findings.value
  yield* judgeCommands(denied === "" ? [] : denied.split(" "))
  if (!mayHint) {
    yield* warn(`the Redis user may not use the channel ${show(channel)}, so waiters wake up to a second late`)
  }
  if (evictionPolicy !== undefined && evictionPolicy !== "noeviction") {
    yield* warn(
      `Redis has maxmemory-policy ${evictionPolicy}, and an evicted key fails or hangs a wait. Use noeviction.`
    )
  }
  if (key !== sentKey) {
    yield* warn("the Redis client puts a prefix of its own on keys, so list finds nothing. Use this layer's prefix.")
  }
})

const judgeFailure = ({ cause, diagnosis }: Undelivered, sentKey: string): Effect.Effect<void> => {
  const message = cause instanceof Error ? cause.message : ""
  if (/^MOVED\b/.test(message)) {
    return refuse("this Redis is a node of a cluster, and the Redis service's client is not a cluster client", cause)
  }
  if (diagnosis !== "refused") return Effect.void
  // An ACL can allow the keys of some names only, and those names work.
  if (/^NOPERM\b.* to access /.test(message)) {
    return warn(`the Redis user may not use keys such as ${show(sentKey)}, so some or all names will be refused`)
  }
  return refuse(`Redis refuses to run scripts: ${message}`, cause)
}

/** `absentKey` is a key under the prefix that never exists. */
export const checkAtStart = Effect.fnUntraced(function* (
  connection: Connection,
  absentKey: string,
  channel: string
): Effect.fn.Return<void> {
  const script = yield* makeScript(connection, startCheckScript)
  const checking = Effect.matchEffect(script(unwatchedCopy, [absentKey], [channel]), {
    onSuccess: (reply) => judgeReply(reply, absentKey, channel),
    onFailure: (failure) => judgeFailure(failure, absentKey)
  })
  yield* onSystemClock(Effect.timeoutOption(checking, patienceMillis))
})
