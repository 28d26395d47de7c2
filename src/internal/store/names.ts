/** Names, keys and tokens: the text that a store is addressed by. */
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import { cut, quote } from "../text.ts"
import { storeError } from "./storeErrors.ts"

/** A release that changes the token must still open version 1, since tokens wait in queues. */
const tokenVersion = 1

const nameLimit = 256

export const isName = (text: unknown): text is string =>
  typeof text === "string" && text.length > 0 && text.length <= nameLimit && !/\p{Surrogate}/u.test(text)

const excerpt = (text: unknown): string => (typeof text === "string" ? quote(cut(text, 40)) : typeof text)

export const checkName = (what: string, text: string): Effect.Effect<string, StoreError> =>
  isName(text)
    ? Effect.succeed(text)
    : storeError(
        "InvalidInput",
        undefined,
        `${what} must be 1 to ${nameLimit} characters of well-formed text, got ${excerpt(text)}`
      )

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

export const parseToken = (token: string): Effect.Effect<Token, StoreError> => {
  const invalid = (): StoreError => storeError("InvalidInput", undefined, `${excerpt(token)} is not a checkpoint token`)
  const [, version, rest = ""] = (typeof token === "string" && /^eb(\d{1,9}):(.*)$/s.exec(token)) || []
  if (version === undefined) return invalid()
  if (Number(version) !== tokenVersion) {
    return storeError("UnsupportedFormat", undefined, `the token has format version ${version}`)
  }
  const [, name, instance, checkpoint] = /^([^:]+):([0-9a-f]{24}):([0-9a-f]{24}\.\d{1,16})$/.exec(rest) ?? []
  if (name === undefined) return invalid()
  return Effect.try({ try: () => decodeURIComponent(name), catch: invalid }).pipe(
    Effect.filterOrFail(isName, invalid),
    Effect.map((decoded) => ({ name: decoded, instance: instance!, checkpoint: checkpoint! }))
  )
}
