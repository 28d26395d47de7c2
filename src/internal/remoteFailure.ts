/** A failure as it crosses threads and processes: its label, how the work ended, and a bounded message. */
import * as Cause from "effect/Cause"
import type { Failure } from "../Checkpoint.ts"
import { isFrame, messagesOf } from "./causeMessages.ts"
import { passedOnIn, remoteMessage, remoteName, unlessItThrows } from "./failureText.ts"
import { cut } from "./text.ts"

export const labelLimit = 200
export const messageLimit = 1500

/** Redis stores this form. */
export interface RemoteFailure {
  readonly label?: string | undefined
  readonly ending: "fail" | "die" | "interrupt"
  readonly message: string
}

export const cutLabel = (label: string | undefined): string | undefined => label && cut(label, labelLimit)

/** The frames of all errors in the cause, or in its origin if it is the error of a wait. */
const framesOf = (cause: Cause.Cause<unknown>): Array<string> => {
  const printed = unlessItThrows(() => Cause.pretty(passedOnIn(cause)?.origin.cause ?? cause)) ?? ""
  // `Cause.pretty` opens a brace after the last frame of an error that has a cause.
  return printed
    .split("\n")
    .filter(isFrame)
    .map((frame) => frame.replace(/ \{$/, ""))
}

/** Messages come first, and stacks get what is left. */
const printForStoring = (cause: Cause.Cause<unknown>): string => {
  const messages = messagesOf(cause, messageLimit)
  const hasRoom = messages.length < messageLimit - "\n".length
  return hasRoom ? cut([messages, ...framesOf(cause)].join("\n"), messageLimit) : messages
}

export const endingOf = (cause: Cause.Cause<unknown>): RemoteFailure["ending"] => {
  if (Cause.hasInterruptsOnly(cause)) return "interrupt"
  return Cause.hasDies(cause) ? "die" : "fail"
}

export const encodeFailure = ({ cause, label }: Failure): RemoteFailure => {
  const ending = endingOf(cause)
  const message = ending === "interrupt" ? "" : cut(remoteMessage(cause) ?? printForStoring(cause), messageLimit)
  return { label: cutLabel(label), ending, message }
}

export const decodeFailure = ({ ending, label, message }: RemoteFailure): Failure => {
  if (ending === "interrupt") return { label, cause: Cause.interrupt() }
  // The message has the worker's stack. The new error's own stack would point here, so it is replaced.
  const error = Object.assign(new Error(message), { name: remoteName, stack: `${remoteName}: ${message}` })
  return { label, cause: ending === "die" ? Cause.die(error) : Cause.fail(error) }
}
