/** Users' text in messages. It is escaped so that it cannot forge a log line or drive a terminal, and it is bounded. */
import * as Duration from "effect/Duration"
import type { Pending } from "../Checkpoint.ts"

/** Writes control characters, line separators and direction marks as `\uXXXX`. */
export const escape = (text: string): string =>
  text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`
  )

/**
 * Shortens the text to `limit` code units, the last of which is then an ellipsis. A lone surrogate, which a cut inside
 * a character leaves, is replaced, so the result is well formed.
 */
export const cut = (text: string, limit: number): string => {
  const short = text.length > limit ? `${text.slice(0, limit - 1)}…` : text
  return short.replace(/\p{Surrogate}/gu, "\ufffd")
}

/** The most bytes that one UTF-16 code unit takes in UTF-8. */
const unitBytes = 3

/** Whether the text's UTF-8 has at most `bytes`. */
export const fitsInBytes = (text: string, bytes: number): boolean => {
  if (unitBytes * text.length <= bytes) return true
  return text.length <= bytes && new TextEncoder().encode(text).length <= bytes
}

/** Cuts the text so that its UTF-8 has at most `bytes`. */
export const cutToBytes = (text: string, bytes: number): string => {
  if (unitBytes * text.length <= bytes) return text
  // Room for two more units: the ellipsis, and the replacement for half a character.
  const { read } = new TextEncoder().encodeInto(text, new Uint8Array(bytes - 2 * unitBytes))
  // `read` code units fit. The limit of `cut` includes the ellipsis, hence the 1.
  return cut(text, read + 1)
}

const quoteLimit = 500

export const quote = (text: string | undefined): string => {
  if (text === undefined) return "(no label)"
  const short = text.length > quoteLimit ? cut(text, quoteLimit) : text
  return escape(JSON.stringify(short))
}

/** A quarter of the 64 kB that a message may have, which leaves room for the failures beside the list. */
const pendingBytes = 16_000

export const describePending = (pending: ReadonlyArray<Pending>): string => {
  const entries = pending.map(({ age, label }) => `${quote(label)} for ${Duration.format(age)}`)
  return cutToBytes(entries.join(", "), pendingBytes)
}
