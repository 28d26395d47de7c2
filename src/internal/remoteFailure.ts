/** A failure as it crosses threads and processes: its label, how the work ended, and a bounded message. */
import * as Cause from "effect/Cause"
import type { Failure } from "../Checkpoint.ts"
import { printCause, remoteMessage, remoteName } from "./failureText.ts"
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

export const encodeFailure = ({ cause, label }: Failure): RemoteFailure => {
  if (Cause.hasInterruptsOnly(cause)) return { label: cutLabel(label), ending: "interrupt", message: "" }
  // With a limit of 0, a wait's error is printed with its origin first, so that the cut spares the origin.
  const message = cut(remoteMessage(cause) ?? printCause(cause, 0), messageLimit)
  return { label: cutLabel(label), ending: Cause.hasDies(cause) ? "die" : "fail", message }
}

export const decodeFailure = ({ ending, label, message }: RemoteFailure): Failure => {
  if (ending === "interrupt") return { label, cause: Cause.interrupt() }
  // The message has the worker's stack. The stack of this line would only mislead.
  const error = Object.assign(new Error(message), { name: remoteName, stack: `${remoteName}: ${message}` })
  return { label, cause: ending === "die" ? Cause.die(error) : Cause.fail(error) }
}
