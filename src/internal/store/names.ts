/** Names, keys and tokens: the text that a store is addressed by. */
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import { cut, quote } from "../text.ts"
import { storeError } from "./storeErrors.ts"

/** A release that changes the token must still open version 1, since tokens wait in queues. */
const tokenVersion = 1

const nameLimit = 256

/** Half of a surrogate pair has no UTF-8 form, so two names that differ only in one would be stored alike. */
export const isWellFormedText = (text: unknown): text is string =>
  typeof text === "string" && text.length > 0 && !/\p{Surrogate}/u.test(text)

export const isName = (text: unknown): text is string => isWellFormedText(text) && text.length <= nameLimit

export const excerpt = (text: unknown): string => (typeof text === "string" ? quote(cut(text, 40)) : typeof text)

export const checkName = (what: string, text: unknown): Effect.Effect<string, StoreError> => {
  if (isName(text)) return Effect.succeed(text)
  const rule = `${what} must be 1 to ${nameLimit} characters of well-formed text`
  return storeError("InvalidInput", undefined, `${rule}, got ${excerpt(text)}`)
}

export const toHex = (bytes: Uint8Array): string =>
  Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("")

/** 96 random bits. */
export const randomId = (): string => toHex(crypto.getRandomValues(new Uint8Array(12)))

export interface Token {
  readonly name: string
  /** Tells this primitive from an earlier or later one of the same name. */
  readonly instance: string
  readonly checkpoint: string
}

export const formatToken = ({ checkpoint, instance, name }: Token): string =>
  `eb${tokenVersion}:${encodeURIComponent(name)}:${instance}:${checkpoint}`

/** What the tokens of every version start with. */
const versionPattern = /^eb(?<version>\d{1,9}):/
/** An instance is a `randomId`. A checkpoint's id is its session's `randomId` and a number. */
const tokenPattern = /^eb\d+:(?<name>[^:]+):(?<instance>[0-9a-f]{24}):(?<checkpoint>[0-9a-f]{24}\.\d{1,16})$/

const decodeName = (encoded: string | undefined): string | undefined => {
  try {
    return encoded && decodeURIComponent(encoded)
  } catch {
    return undefined
  }
}

export const parseToken = (token: unknown): Effect.Effect<Token, StoreError> => {
  const text = typeof token === "string" ? token : ""
  const version = versionPattern.exec(text)?.groups?.version
  if (version !== undefined && Number(version) !== tokenVersion) {
    return storeError("UnsupportedFormat", undefined, `the token has format version ${version}`)
  }
  const { checkpoint, instance, name: encodedName } = tokenPattern.exec(text)?.groups ?? {}
  const name = decodeName(encodedName)
  if (!isName(name) || instance === undefined || checkpoint === undefined) {
    return storeError("InvalidInput", undefined, `${excerpt(token)} is not a checkpoint token`)
  }
  return Effect.succeed({ name, instance, checkpoint })
}
