/** Users' text in messages. It is escaped so that it cannot forge a log line or drive a terminal. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import type { Failure, Pending } from "../Checkpoint.ts"

const escape = (text: string): string =>
  text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`
  )

export const quote = (text: string | undefined): string =>
  text === undefined ? "(no label)" : escape(JSON.stringify(text))

export const describePending = (pending: ReadonlyArray<Pending>): string =>
  pending.map(({ age, label }) => `${quote(label)} for ${Duration.format(age)}`).join(", ")

export const describeFailure = ({ cause, label }: Failure): string =>
  `\n  ${quote(label)}: ${Cause.pretty(cause).split("\n").map(escape).join("\n    ")}`
