/** Users' text in messages. It is escaped so that it cannot forge a log line or drive a terminal. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Formatter from "effect/Formatter"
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

/** `Cause.pretty` shows nothing of a tagged error that has fields and no message. */
export const printCause = (cause: Cause.Cause<unknown>): string => {
  try {
    const error = Cause.squash(cause)
    const printed = Cause.pretty(cause)
    return error instanceof Error && error.message === "" ? `${Formatter.formatJson(error)}\n${printed}` : printed
  } catch {
    // A getter on the user's error threw, and the failure must be reported all the same.
    return "The error could not be printed."
  }
}

export const describeFailure = ({ cause, label }: Failure): string => {
  const hint = Cause.hasInterruptsOnly(cause)
    ? "interrupted. A fork ends with its caller, unless it has a scope.\n"
    : ""
  return `\n  ${quote(label)}: ${(hint + printCause(cause)).split("\n").map(escape).join("\n    ")}`
}
