/** Reads back the entries that `commit.ts` writes, to tell a waiter why its wait failed. */
import type { Failure } from "../../Checkpoint.ts"
import { decodeFailure } from "../remoteFailure.ts"
import type { Config, Report } from "../rules/rules.ts"
import { broken, listLimit } from "../rules/tally.ts"
import { resetReasonEntry } from "./commit.ts"
import { noEntry } from "./jsonRing.ts"
import type { FailureEntry, SharedState } from "./sharedState.ts"
import type { ThreadTally } from "./threadTally.ts"

/** Checks for `noEntry` first, because merely asking for `shared.texts` opens the annex. */
const readEntry = (shared: SharedState, id: number): FailureEntry | string | undefined =>
  id === noEntry ? undefined : shared.texts.read(id)

const readText = (shared: SharedState, id: number): string | undefined => {
  const entry = readEntry(shared, id)
  return typeof entry === "string" ? entry : undefined
}

const readFailure = (shared: SharedState, id: number): FailureEntry | undefined => {
  const entry = readEntry(shared, id)
  return typeof entry === "string" ? undefined : entry
}

/** The failures that still stand, oldest first. */
const readFailures = (shared: SharedState, tally: ThreadTally): Array<Failure> => {
  const failures: Array<Failure> = []
  let entry = readFailure(shared, tally.lastFailureEntry)
  while (entry !== undefined && entry.number > tally.cleared && failures.length < listLimit) {
    failures.unshift(decodeFailure(entry))
    entry = readFailure(shared, entry.previous)
  }
  return failures
}

export const reportOf = (shared: SharedState, config: Config, tally: ThreadTally): Report => ({
  tally,
  failures: readFailures(shared, tally),
  reason: tally.reasonEntry === resetReasonEntry ? config.rules.resetReason : readText(shared, tally.reasonEntry),
  leaver: readText(shared, tally.leaverEntry)
})

/** For a waiter that cannot learn its ending, and so must not be told of a success. */
const overwrittenReport = (current: ThreadTally): Report => {
  const message = "This thread was away for so long that its outcome was overwritten. Treat the work as unfinished."
  return {
    // An error counts `failed - cleared` failures, so these numbers make it count one.
    tally: { ...current, halt: broken, cleared: -1, failed: 0 },
    failures: [decodeFailure({ ending: "die", message })],
    reason: undefined,
    leaver: undefined
  }
}

/** The report of the past ending with this number, or `undefined` if that ending was a success. */
export const reportOfEnding = (
  shared: SharedState,
  config: Config,
  current: ThreadTally,
  ending: number
): Report | undefined => {
  // Walks back through the bad endings, newest first. `earlier` is the tally as it was at the ending with the number
  // `later.lastBadEnding`. It was stored before that number was set, so its own `lastBadEnding` is the one before.
  let later = current
  while (later.lastBadEnding >= ending) {
    const earlier = shared.badEndings.read(later.lastBadEndingEntry)
    if (earlier === undefined) return overwrittenReport(current)
    if (later.lastBadEnding === ending) return reportOf(shared, config, earlier)
    later = earlier
  }
  return undefined
}
