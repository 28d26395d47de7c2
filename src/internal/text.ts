/** Users' text in messages. It is escaped so that it cannot forge a log line or drive a terminal, and it is bounded. */
import * as Duration from "effect/Duration"
import type { Pending } from "../Checkpoint.ts"

export const escape = (text: string): string =>
  text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`
  )

/** The text is well formed afterwards, even if the cut fell inside a character. */
export const cut = (text: string, limit: number): string =>
  (text.length > limit ? `${text.slice(0, limit - 1)}…` : text).replace(/\p{Surrogate}/gu, "\ufffd")

export const cutToBytes = (text: string, bytes: number): string =>
  3 * text.length <= bytes ? text : cut(text, new TextEncoder().encodeInto(text, new Uint8Array(bytes - 6)).read + 1)

const quoteLimit = 500

export const quote = (text: string | undefined): string =>
  text === undefined ? "(no label)" : escape(JSON.stringify(text.length > quoteLimit ? cut(text, quoteLimit) : text))

export const describePending = (pending: ReadonlyArray<Pending>): string =>
  cutToBytes(pending.map(({ age, label }) => `${quote(label)} for ${Duration.format(age)}`).join(", "), 16_000)
