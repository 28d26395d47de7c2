import { StoreError } from "../../Errors.ts"
import { quote } from "../text.ts"
import type { Refusal } from "./protocol.ts"

type Tag = StoreError["reason"]["_tag"]

const advice: Record<Tag, string> = {
  Unavailable: "Nothing changed, so it is safe to try again.",
  OutcomeUnknown: "The change was applied once or not at all. Inspect the primitive before repeating it.",
  Missing: "Treat the work as unfinished.",
  Mismatch: "Join with the same arguments, or use another name.",
  LeaseLost: "Treat this attempt as not counted.",
  InvalidInput: "Nothing changed.",
  UnsupportedFormat: "It was left untouched. Upgrade effect-barriers.",
  Corrupt: "Check that nothing else writes under this prefix."
}

export const storeError = (tag: Tag, primitive: string | undefined, what: string, cause?: unknown): StoreError => {
  const detail =
    cause === undefined ? "" : ` (${quote(cause instanceof Error ? cause.message : JSON.stringify(cause))})`
  const message = `${what}${detail}. ${advice[tag]}`
  return new StoreError({ primitive, reason: { _tag: tag, message, ...(cause !== undefined && { cause }) } })
}

export const missing = (primitive: string): StoreError =>
  storeError(
    "Missing",
    primitive,
    "the store has no such state: it was removed, has expired, was lost, or is under another prefix or server"
  )

export const leaseLost = (primitive: string): StoreError =>
  storeError("LeaseLost", primitive, "the lease has expired, or a later claim has taken the checkpoint over")

export const refused = (primitive: string, { detail, refusal }: Refusal): StoreError => {
  if (refusal === "UnsupportedFormat")
    return storeError(refusal, primitive, `the state has format version ${quote(detail)}`)
  if (refusal === "Mismatch") return storeError(refusal, primitive, `the name is in use with kind ${detail}`)
  if (refusal === "Missing") return missing(primitive)
  return refusal === "LeaseLost" ? leaseLost(primitive) : storeError("Corrupt", primitive, detail!)
}

export const lostWrites = (primitive: string): StoreError =>
  storeError(
    "Missing",
    primitive,
    "the store has lost changes that it had acknowledged, as a failover can. Reset or remove it"
  )

export const unclaimedMessage = "Nobody claimed its token in time: the job was lost, or no consumer is running."
export const lostMessage = "The store has lost changes that it had acknowledged."
export const expiredRoundReason = "the lease of the round expired"
export const lapseMessage = (process: string): string =>
  `The lease expired: ${process} died, stalled or lost its connection.`
