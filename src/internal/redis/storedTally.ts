/** The tally as Redis stores and sends it: a JSON array of numbers, which both sides read faster than named fields. */
import type { Tally } from "../rules/tally.ts"

/**
 * The order is part of the stored format. After the shared fields come the store's own:
 *
 * - `endings`, `awaited`, `badEnding`: as on threads. `forgotten`: the latest bad ending that was trimmed away.
 * - `takeovers`: how often a claim replaced a holder.
 * - `checkAt`: no deadline falls before this time. `expiresAt`: when the keys expire. `watchedUntil`: until when every
 *   change is announced.
 */
export const storedFields: ReadonlyArray<string> = [
  ..."count initial epoch issued open failed cleared halt stops draining generation".split(" "),
  ..."endings takeovers awaited badEnding forgotten checkAt expiresAt watchedUntil".split(" ")
]

export interface StoredTally extends Tally {
  readonly endings: number
  readonly takeovers: number
  /** The takeovers by the first release, which leaves the earlier holder no note. */
  readonly untoldTakeovers: number
}

export const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0

export const isStoredTally = (value: unknown): value is ReadonlyArray<number> =>
  Array.isArray(value) && value.length === storedFields.length && value.every(isCount)

export const readStoredTally = (
  values: ReadonlyArray<number>,
  kept: number,
  left: number,
  untoldTakeovers: number
): StoredTally => ({
  kept,
  left,
  untoldTakeovers,
  count: values[0]!,
  initial: values[1]!,
  epoch: values[2]!,
  issued: values[3]!,
  open: values[4]!,
  failed: values[5]!,
  cleared: values[6]!,
  halt: values[7]!,
  stops: values[8]!,
  draining: values[9]!,
  generation: values[10]!,
  endings: values[11]!,
  takeovers: values[12]!
})
