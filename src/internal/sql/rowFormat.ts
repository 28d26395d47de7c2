/**
 * Names, keys and values as the tables hold them.
 *
 * The id of a row in the table `_rows` is `<instance>/<kind>/<key>`, so the rows of an instance, and those of one of
 * its kinds, lie side by side. What their ids start with is their stem.
 */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import { decodeFailure, encodeFailure, type RemoteFailure } from "../remoteFailure.ts"

/** A row as it is read. `ord` is its place in an ordered list, `grp` is its group, and `value` is JSON. */
export interface StoredRow {
  readonly id: string
  readonly ord: number | undefined
  readonly grp: string | undefined
  readonly value: string
}

/** A row with an `ord` also has a `list`, which is the stem of its kind. A field that is left out is NULL. */
export interface RowToWrite {
  readonly id: string
  readonly list?: string | undefined
  readonly ord?: number | undefined
  readonly grp?: string | undefined
  readonly value: string
}

/** The group of a batch's journal entries is this mark and then its instance. No other group starts with the mark. */
export const journalGroupMark = "!"

export const journalGroupOf = (instance: string): string => journalGroupMark + instance

/** The stored kind of the journal entries that `add` and `seal` leave. The other journal entries are receipts. */
export const addOrSealKind = "note"

const nul = "\u0000"
const escape = "\u0001"
const escapedNul = "\u0001\u0001"
const escapedEscape = "\u0001\u0002"

/** PostgreSQL's text cannot hold a NUL. Texts sort in the same order after this escaping as before. */
export const encodeText = (text: string): string => text.replaceAll(escape, escapedEscape).replaceAll(nul, escapedNul)

export const decodeText = (text: string): string => {
  if (!text.includes(escape)) return text
  return text.replace(new RegExp(`${escape}.`, "g"), (pair) => (pair === escapedNul ? nul : escape))
}

export const stemOfInstance = (instance: string): string => `${instance}/`

export const stemOfKind = (instance: string, kind: string): string => `${instance}/${kind}/`

/** What follows the instance in a row's id. */
export const idEnding = (kind: string, key: string): string => `/${kind}/${encodeText(key)}`

export const rowId = (instance: string, kind: string, key: string): string => instance + idEnding(kind, key)

/** A key may have slashes of its own. An instance and a kind have none. */
export const parseRowId = (id: string): { readonly kind: string; readonly key: string } => {
  const kindStart = id.indexOf("/") + 1
  const kindEnd = id.indexOf("/", kindStart)
  return { kind: id.slice(kindStart, kindEnd), key: decodeText(id.slice(kindEnd + 1)) }
}

/** The ids from `from` up to, but not including, `to`. */
export type IdRange = { readonly from: string; readonly to: string }

/** The ids that start with a stem. A stem ends in "/", and "0" is the character after that. */
export const rangeOf = (stem: string): IdRange => ({ from: stem, to: `${stem.slice(0, -1)}0` })

/** The order of UTF-8 bytes, which the tables sort by. JavaScript's `<` differs from it for surrogates. */
export const compareKeys = (a: string, b: string): number => {
  let firstDifference = 0
  while (firstDifference < a.length && a[firstDifference] === b[firstDifference]) firstDifference++
  // A key that has ended counts as -1, so that it sorts before a longer key.
  return (a.codePointAt(firstDifference) ?? -1) - (b.codePointAt(firstDifference) ?? -1)
}

/** The engine's values are plain JSON, except for a `Duration` under the key `age`, and a `Cause` under `cause`. */
function replacer(this: Record<string, unknown>, key: string, value: unknown): unknown {
  // `value` has already been through its own `toJSON`.
  const original = this[key]
  if (key === "age" && Duration.isDuration(original)) return { millis: Duration.toMillis(original) }
  if (key === "cause" && Cause.isCause(original)) return encodeFailure({ label: undefined, cause: original })
  return value
}

const reviver = (key: string, value: unknown): unknown => {
  if (key === "age" && typeof value === "object") return Duration.millis((value as { millis: number }).millis)
  if (key === "cause") return decodeFailure(value as RemoteFailure).cause
  return value
}

/** JSON escapes a NUL and a lone surrogate, so a value needs no `encodeText`. */
export const encodeValue = (value: unknown): string => JSON.stringify(value, replacer)

export const decodeValue = (json: string): unknown => {
  // Parsing with a reviver is slow, and most values need none.
  const needsReviver = json.includes('"cause":') || json.includes('"age":')
  return needsReviver ? JSON.parse(json, reviver) : JSON.parse(json)
}
