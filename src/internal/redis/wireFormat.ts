/** Requests and replies as the script takes and gives them. Each decoder throws on anything else. */
import * as Duration from "effect/Duration"
import * as Schema from "effect/Schema"
import { cutLabel, decodeFailure, encodeFailure, labelLimit } from "../remoteFailure.ts"
import { makeTally } from "../rules/tally.ts"
import { cut } from "../text.ts"
import { idOf, type Operation, type Reply, type Request, type ResultOf } from "../store/protocol.ts"
import type { StoreReport, StoreTally } from "../store/protocol.ts"

/**
 * The tally is stored as a JSON array, in this order. After the shared fields come the store's own, which the engine's
 * `State` explains.
 */
export const storedFields: ReadonlyArray<string> = [
  ..."count initial epoch issued open failed cleared halt stops draining generation".split(" "),
  ..."endings takeovers awaited badEnding forgotten checkAt expiresAt watchedUntil".split(" ")
]

/** Version 1.0.0 takes a primitive's rules from these stored words, and not from its kind. */
const traits: Record<string, readonly [checkpoints: string, counting: string]> = {
  Barrier: ["member", "closing"],
  CountdownEvent: ["added", "strict"],
  CountdownLatch: ["counted", "closing"],
  PoolBarrier: ["rationed", "closing"],
  ShutdownBarrier: ["added", "closing"],
  WaitGroup: ["added", "forgiving"]
}

/** Texts go as JSON, which the script never decodes. */
const encodeOperation = (operation: Operation): ReadonlyArray<unknown> => {
  switch (operation[0]) {
    case "join": {
      const [checkpoints, counting] = traits[operation[1].kind] ?? []
      return ["join", JSON.stringify({ ...operation[1], checkpoints, counting }), operation[1].size]
    }
    case "change": {
      const [, name, amount, reason, enclosing] = operation
      return [
        "change",
        name,
        amount,
        enclosing ?? false,
        reason === undefined ? reason : JSON.stringify(cut(reason, labelLimit))
      ]
    }
    case "issue":
      return ["issue", operation[1], operation[2], operation[4] ?? false, cutLabel(operation[3])]
    case "settle":
    case "withdraw":
      return operation.map((part) => (typeof part === "object" ? JSON.stringify(encodeFailure(part)) : part))
    case "finish":
    case "failJob":
      // The label is a key, which is never cut.
      return operation.map((part) =>
        typeof part === "object" ? JSON.stringify({ ...encodeFailure(part), label: part.label }) : part
      )
    default:
      return operation
  }
}

export const encodeRequest = (request: Request, channel: string): string => {
  const { instance, lease, leaseMillis, memoryMillis, retentionMillis, round, seen, sequence, session } = request
  // Only a last argument is ever left out, and Lua takes a null for a value.
  const operations = request.operations
    .map(encodeOperation)
    .map((parts) => (parts.at(-1) === undefined ? parts.slice(0, -1) : parts))
  const settings = [channel, leaseMillis, retentionMillis, memoryMillis]
  return JSON.stringify([
    idOf(request),
    session,
    sequence,
    instance,
    round,
    lease,
    settings,
    operations,
    [seen.version, seen.sequence, seen.rememberedUntil],
    request.expects
  ])
}

const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0

const isStoredTally = (value: unknown): value is ReadonlyArray<number> =>
  Array.isArray(value) && value.length === storedFields.length && value.every(isCount)

const toTally = (values: ReadonlyArray<number>, kept: number, left: number, untoldTakeovers: number): StoreTally => {
  const tally = { ...makeTally(0), kept, left, endings: 0, takeovers: 0, untoldTakeovers }
  for (let index = 0; index <= lastShared; index++) tally[storedFields[index] as keyof StoreTally] = values[index]!
  return tally
}
const lastShared = storedFields.indexOf("takeovers")

const decoder = Schema.decodeUnknownSync
const Count = Schema.declare(isCount)
const Label = Schema.optional(Schema.String)
const Failure = Schema.Struct({
  label: Label,
  ending: Schema.Literals(["fail", "die", "interrupt"]),
  message: Schema.String
})

const rawReport = decoder(
  Schema.Struct({
    tally: Schema.declare(isStoredTally),
    reason: Schema.NullOr(Schema.String),
    lost: Count,
    leaver: Schema.NullOr(Schema.Struct({ label: Label })),
    failures: Schema.Array(Schema.Tuple([Count, Failure]))
  })
)

const report = (result: unknown): StoreReport => {
  const raw = rawReport(result)
  return {
    tally: toTally(raw.tally, 0, raw.leaver === null ? 0 : 1, 0),
    reason: raw.reason ?? undefined,
    leaver: raw.leaver?.label,
    failures: raw.failures.map(([, failure]) => decodeFailure(failure)),
    isLost: raw.lost === 1
  }
}

const rawMeta = decoder(
  Schema.Struct({
    instance: Schema.String,
    kind: Schema.Literals([...Object.keys(traits), "Batch"]),
    size: Count,
    batch: Schema.optionalKey(Schema.Struct({ topic: Label, idleMillis: Count, retentionMillis: Count })),
    onFailure: Schema.Literals(["collect", "failFast", "ignore"]),
    onInterrupt: Schema.Literals(["withdraw", "break"]),
    onLeave: Schema.optionalKey(Schema.Literals(["continue", "break"])),
    whileDraining: Schema.optionalKey(Schema.Literals(["accept", "refuse"]))
  })
)
const meta = (result: unknown): ResultOf<"meta"> => ({
  onLeave: "continue",
  whileDraining: "accept",
  ...rawMeta(result)
})
const granted = decoder(Schema.Struct({ epoch: Count, label: Label }))
const rawDetails = decoder(Schema.Struct({ errors: Schema.Array(Failure) }))
const rawPending = decoder(Schema.Array(Schema.Struct({ label: Label, age: Count })))

/** The other results are words, numbers and booleans that the script itself makes. */
const decodeResult = ([name]: Operation, result: unknown): unknown => {
  if (typeof result !== "object" || result === null) return result
  if (name === "pending") return rawPending(result).map(({ age, label }) => ({ label, age: Duration.millis(age) }))
  if (name === "details") return { ...result, errors: rawDetails(result).errors.map(decodeFailure) }
  if (name === "claim" || name === "reclaim") return granted(result)
  return "tally" in result
    ? report(result)
    : name === "join" || name === "meta" || name === "instance"
      ? meta(result)
      : result
}

const refusal = decoder(
  Schema.Struct({
    refusal: Schema.Literals(["Missing", "Corrupt", "UnsupportedFormat", "LeaseLost", "Stale", "Mismatch"]),
    detail: Schema.optional(Schema.String)
  })
)

/** This part is checked by hand, because every change has it and a schema was a tenth of its cost. */
export const decodeReply = ({ operations }: Request, json: Record<string, unknown>): Reply => {
  const { behind, lease, more, results, tally } = json
  if (!isStoredTally(tally) || typeof lease !== "string" || !(Array.isArray(results) || results === "lost"))
    return refusal(json)
  const [now, version, kept, left, untold] = more as [number, number, number, number, number]
  const decoded =
    results === "lost" ? results : results.map((result, index) => decodeResult(operations[index]!, result))
  return { now, version, tally: toTally(tally, kept, left, untold), lease, behind: behind === true, results: decoded }
}
