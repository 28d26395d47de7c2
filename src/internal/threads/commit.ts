/** Writes the notes that go with a change, and reads them back for a thread that looks later. */
import type { Failure } from "../../Checkpoint.ts"
import { decodeFailure, encodeFailure, labelLimit, type RemoteFailure } from "../remoteFailure.ts"
import { type Config, isWorthAnnouncing, outcomeOf, type Report, type Verdict } from "../rules/rules.ts"
import { broken, cancelled, listLimit, listsLatestFailure } from "../rules/tally.ts"
import { cut } from "../text.ts"
import type { FailureNote, SharedState, ThreadTally } from "./sharedState.ts"

export interface Explanation {
  readonly reason?: string | undefined
  readonly failure?: Failure | undefined
  readonly leaver?: string | undefined
}

export type StateChange = (state: ThreadTally, config: Config, amount: number) => Verdict

/** A barrier's reset ends its waiters with this in place of a note. */
const resetNote = -1

const writeFailure = (shared: SharedState, id: number, note: FailureNote): void => {
  // Escapes and wide characters can take several bytes each.
  for (let { message } = note; !shared.texts.write(id, { ...note, message });) {
    message = cut(message, Math.ceil(message.length / 2))
  }
}

/** Applies a change atomically, with its notes and its signal. */
export const commit = (
  shared: SharedState,
  config: Config,
  change: StateChange,
  amount: number,
  { failure, leaver, reason }: Explanation
): { before: ThreadTally; state: ThreadTally; verdict: Verdict } => {
  // Made once, however often the change is tried.
  let text = 0
  let ending = 0
  let encoded: RemoteFailure | undefined
  const note = (words: string | undefined): number =>
    words !== undefined && shared.texts.write((text ||= shared.texts.nextId()), cut(words, labelLimit)) ? text : 0

  const result = shared.update((before, state) => {
    const verdict = change(state, config, amount)
    if (failure !== undefined && state.failed > before.failed && listsLatestFailure(state)) {
      state.failureNote = text ||= shared.texts.nextId()
      encoded ??= encodeFailure(failure)
      writeFailure(shared, text, { ...encoded, number: state.failed, previous: before.failureNote })
    }
    if (state.halt === cancelled && before.halt !== cancelled) state.reasonNote = note(reason)
    if (state.left > before.left) state.leaverNote = note(leaver)

    const outcome = outcomeOf(before, state, config)
    if (before.awaited === 0 || outcome === "waiting") return verdict
    state.awaited = 0
    state.endings++
    if (outcome === "released") return verdict
    ending ||= shared.endings.nextId()
    shared.endings.write(ending, outcome === "reset" ? { ...state, halt: cancelled, reasonNote: resetNote } : state)
    state.badEnding = state.endings
    state.badEndingNote = ending
    return verdict
  })
  const { before, state } = result
  if (state.endings > before.endings || isWorthAnnouncing(before, state, config) || shared.isWatched) shared.signal()
  return result
}

export const reportOf = (shared: SharedState, config: Config, state: ThreadTally): Report => {
  const failures: Array<Failure> = []
  let note = shared.texts.read(state.failureNote)
  while (typeof note === "object" && note.number > state.cleared && failures.length < listLimit) {
    failures.unshift(decodeFailure(note))
    note = shared.texts.read(note.previous)
  }
  const reason = state.reasonNote === resetNote ? config.rules.resetReason : shared.texts.read(state.reasonNote)
  const textOf = (note: unknown): string | undefined => (typeof note === "string" ? note : undefined)
  return { tally: state, failures, reason: textOf(reason), leaver: textOf(shared.texts.read(state.leaverNote)) }
}

const lost = "This thread was away for so long that its outcome was overwritten. Treat the work as unfinished."

/** The report of an ending that has happened, or `undefined` if it was a success. */
export const endingOf = (shared: SharedState, config: Config, now: ThreadTally, ending: number): Report | undefined => {
  let state: ThreadTally | undefined = now
  while (state.badEnding >= ending) {
    const isOurs: boolean = state.badEnding === ending
    state = shared.endings.read(state.badEndingNote)
    if (state === undefined) {
      const failures = [decodeFailure({ ending: "die", message: lost })]
      return { tally: { ...now, halt: broken, cleared: -1, failed: 0 }, reason: undefined, failures, leaver: undefined }
    }
    if (isOurs) return reportOf(shared, config, state)
  }
  return undefined
}
