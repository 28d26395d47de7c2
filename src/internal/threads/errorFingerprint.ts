/**
 * Tells failed work from a dead worker. A pool reports both in the same way, by failing the call.
 *
 * A worker records the fingerprint of the error that failed its checkpoint. If the call's error has the same
 * fingerprint, the worker was alive to send that error.
 */
import * as Cause from "effect/Cause"
import * as Predicate from "effect/Predicate"

/** For an error that cannot be recognised. */
export const noFingerprint = 0

/** How many `cause` fields `innermost` follows, since they can form a cycle. */
const deepestCause = 8

/** Callers and pools wrap an error, and keep the original as the `cause`. */
const innermost = (error: unknown): unknown => {
  let inner = error
  for (let depth = 0; depth < deepestCause; depth++) {
    if (!Predicate.hasProperty(inner, "cause") || inner.cause === undefined) break
    inner = inner.cause
  }
  return inner
}

/** The error's message, which structured cloning keeps, or else its tag, which a schema keeps, or else `""`. */
const textOf = (error: unknown): string => {
  if (typeof error === "string") return error
  if (Predicate.hasProperty(error, "message") && typeof error.message === "string" && error.message !== "") {
    return error.message
  }
  return Predicate.hasProperty(error, "_tag") && typeof error._tag === "string" ? error._tag : ""
}

/** The 32-bit FNV-1a hash, made odd so that it differs from `noFingerprint`. */
const hash = (text: string): number => {
  let result = 0x811c9dc5
  for (let index = 0; index < text.length; index++) result = Math.imul(result ^ text.charCodeAt(index), 0x01000193)
  return result | 1
}

export const fingerprintOf = (cause: Cause.Cause<unknown>): number => {
  try {
    const text = textOf(innermost(Cause.squash(cause)))
    return text === "" ? noFingerprint : hash(text)
  } catch {
    // A getter on the user's error has thrown.
    return noFingerprint
  }
}
