/**
 * Lists the names by scanning for their `state` keys, so it needs no index and finds those of every release.
 *
 * A cluster client sends `SCAN` to one node, but it sends a script to the node of its key. So each primary is scanned by
 * a script whose key, which never exists, falls into one of its slots.
 */
import * as Effect from "effect/Effect"
import type { Redis } from "effect/persistence/Redis"
import type { Server } from "../store/protocol.ts"
import { makeScript, undelivered } from "./scripts.ts"

const lua = /* lua */ `return redis.call('SCAN', ARGV[1], 'MATCH', ARGV[2], 'COUNT', 1000)`

/** CRC-16/XMODEM of ASCII text, as Redis Cluster specifies it. */
const slotOf = (tag: string): number => {
  let crc = 0
  for (const character of tag) {
    crc ^= character.charCodeAt(0) << 8
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff
  }
  return crc % 16_384
}

const tagWithin = (first: number, last: number): string => {
  let tag = 0
  while (slotOf(`${tag}`) < first || slotOf(`${tag}`) > last) tag++
  return `${tag}`
}

type SlotRange = readonly [first: number, last: number, primary: ReadonlyArray<unknown>]

const nameIn = (key: string, prefix: string): Array<string> => {
  try {
    return [decodeURIComponent(key.slice(prefix.length + ":{".length, -"}:state".length))]
  } catch {
    return []
  }
}

export const makeNameScan = Effect.fnUntraced(function* (
  redis: Redis["Service"],
  prefix: string
): Effect.fn.Return<Server["names"]> {
  const script = yield* makeScript(redis, lua)
  const pattern = `${prefix.replace(/[*?[\]\\]/g, "\\$&")}:{*}:state`
  const tags = Effect.suspend(() => redis.send<ReadonlyArray<SlotRange>>("CLUSTER", "SLOTS")).pipe(
    Effect.map((ranges) => new Map(ranges.map((range) => [`${String(range[2][0])} ${String(range[2][1])}`, range]))),
    Effect.map((primaries) => Array.from(primaries.values(), ([first, last]) => tagWithin(first, last))),
    // A single server refuses the command. Without permission to ask, a cluster would pass for one.
    Effect.catch((error) =>
      /^ERR\b/.test((error.cause as Error).message) ? Effect.succeed(["0"]) : Effect.fail(undelivered(error))
    )
  )

  // The position is the cursor on the first node, then a tag for each node that is left.
  return Effect.fnUntraced(function* (from) {
    const [cursor, tag, ...rest] = from === "" ? ["0", ...(yield* tags)] : from.split(" ")
    const [next, keys] = (yield* script([`${prefix}:{${tag}}:absent`], cursor!, pattern)) as [string, Array<string>]
    const left = next === "0" ? rest : [tag, ...rest]
    return {
      names: keys.flatMap((key) => nameIn(key, prefix)),
      next: left.length > 0 ? [next, ...left].join(" ") : undefined
    }
  })
})
