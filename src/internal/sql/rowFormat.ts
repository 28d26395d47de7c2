/** Names, keys and values as the tables hold them. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import type { Failure } from "../../Checkpoint.ts"
import { cutLabel, decodeFailure, encodeFailure, type RemoteFailure } from "../remoteFailure.ts"
import type { Operation } from "../store/protocol.ts"

const [nul, escape, escaped] = ["\u0000", "\u0001", "\u0002"]

/** PostgreSQL's text has no NUL. This keeps the order. */
export const encodeText = (text: string): string =>
  text.replaceAll(escape, escape + escaped).replaceAll(nul, escape + escape)

export const decodeText = (text: string): string =>
  text.includes(escape)
    ? text.replace(new RegExp(`${escape}(.)`, "g"), (_, next) => (next === escape ? nul : escape))
    : text

/** What starts the id of each row of a kind, or of a name. */
export const stemOf = (instance: string, kind?: string): string => `${instance}/${kind === undefined ? "" : `${kind}/`}`

export const rowId = (instance: string, kind: string, key: string): string => stemOf(instance, kind) + encodeText(key)

export const keyOf = (id: string): string => decodeText(id.slice(id.indexOf("/", id.indexOf("/") + 1) + 1))

/** The ids with a stem lie from the first up to the second. */
export const rangeOf = (stem: string): readonly [string, string] => [stem, `${stem.slice(0, -1)}0`]

/** The order of UTF-8 bytes, which the tables sort by. That of UTF-16 differs for surrogates. */
export const compareKeys = (a: string, b: string): number => {
  let at = 0
  while (at < a.length && a[at] === b[at]) at++
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1)
}

function replacer(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const original = this[key]
  if (key === "age" && Duration.isDuration(original)) return { millis: Duration.toMillis(original) }
  return key === "cause" && Cause.isCause(original) ? encodeFailure({ label: undefined, cause: original }) : value
}

const reviver = (key: string, value: unknown): unknown => {
  if (key === "age" && typeof value === "object") return Duration.millis((value as { millis: number }).millis)
  return key === "cause" ? decodeFailure(value as RemoteFailure).cause : value
}

/** JSON escapes a NUL and a lone surrogate. */
export const encodeValue = (value: unknown): string => JSON.stringify(value, replacer)

/** A reviver is slow, so only what needs one gets it. */
const isRich = (json: string): boolean => json.includes('"cause":') || json.includes('"age":')

export const decodeValue = (json: string): unknown => (isRich(json) ? JSON.parse(json, reviver) : JSON.parse(json))

/** With its texts cut, and its failure as another process would get it. */
export const bounded = (operation: Operation): Operation => {
  const crossing = (keepsLabel: boolean): Operation =>
    operation.map((part) => {
      if (typeof part !== "object") return part
      const failure = decodeFailure(encodeFailure(part as Failure))
      return keepsLabel ? { ...failure, label: (part as Failure).label } : failure
    }) as unknown as Operation
  switch (operation[0]) {
    case "change":
    case "issue":
      return operation.map((part, at) => (at === 3 ? cutLabel(operation[3]) : part)) as unknown as Operation
    case "settle":
    case "withdraw":
      return crossing(false)
    case "finish":
    case "failJob":
      // The label is a key, which is never cut.
      return crossing(true)
    default:
      return operation
  }
}
