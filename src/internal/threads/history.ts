/** Writes the notes that go with a change, and reads them back for a thread that looks later. */
import type { Failure } from "../../Checkpoint.ts"
import type { Report } from "../core/core.ts"
import { resetReason } from "../core/outcome.ts"
import { decodeFailure, encodeFailure, labelLimit, type RemoteFailure } from "../remoteFailure.ts"
import type { Change, Verdict } from "../rules/changes.ts"
import {
  broken,
  cancelled,
  type Config,
  isCycle,
  isWaiting,
  listLimit,
  listsLatestFailure,
  stateOf
} from "../rules/tally.ts"
import { cut } from "../text.ts"
import type { Cell, FailureNote, State } from "./cell.ts"

export interface Explanation {
  readonly reason?: string | undefined
  readonly failure?: Failure | undefined
  readonly leaver?: string | undefined
}

export type StateChange = (state: State, config: Config, amount: number) => Verdict

/** A barrier's reset ends its waiters with this in place of a note. */
const resetNote = -1

const writeFailure = (cell: Cell, id: number, note: FailureNote): void => {
  // Escapes and wide characters can take several bytes each.
  for (let { message } = note; !cell.texts.write(id, { ...note, message });) {
    message = cut(message, Math.ceil(message.length / 2))
  }
}

const needsSignal = (before: State, state: State, config: Config): boolean =>
  state.endings !== before.endings ||
  state.stops !== before.stops ||
  state.draining !== before.draining ||
  isWaiting(state, config) !== isWaiting(before, config) ||
  state.left !== before.left ||
  // The last open checkpoint can end a round, or leave a wait with nobody to count after a failure.
  ((config.checkpoints === "rationed" || state.failed > state.cleared) && state.open === 0 && before.open > 0)

/** Applies a change atomically, with its notes and its signal. */
export const commit = (
  cell: Cell,
  config: Config,
  change: Change | StateChange,
  amount: number,
  { failure, leaver, reason }: Explanation
): { before: State; state: State; verdict: Verdict } => {
  // Made once, however often the change is tried.
  let text = 0
  let ending = 0
  let encoded: RemoteFailure | undefined

  const result = cell.update((before, state) => {
    const verdict = change(state, config, amount)
    if (failure !== undefined && state.failed > before.failed && listsLatestFailure(state)) {
      state.failureNote = text ||= cell.texts.nextId()
      encoded ??= encodeFailure(failure)
      writeFailure(cell, text, { ...encoded, number: state.failed, previous: before.failureNote })
    }
    if (state.halt === cancelled && before.halt !== cancelled) {
      state.reasonNote = reason === undefined ? 0 : (text ||= cell.texts.nextId())
      if (reason !== undefined) cell.texts.write(text, cut(reason, labelLimit))
    }
    if (state.left > before.left) {
      state.leaverNote = leaver === undefined ? 0 : (text ||= cell.texts.nextId())
      if (leaver !== undefined) cell.texts.write(text, cut(leaver, labelLimit))
    }

    const wasReset = isCycle(config) && state.epoch !== before.epoch
    const outcome = wasReset ? "cancelled" : state.generation > before.generation ? "released" : stateOf(state, config)
    if (before.awaited === 0 || outcome === "waiting") return verdict
    state.awaited = 0
    state.endings++
    if (outcome === "released") return verdict
    ending ||= cell.endings.nextId()
    cell.endings.write(ending, wasReset ? { ...state, halt: cancelled, reasonNote: resetNote } : state)
    state.badEnding = state.endings
    state.badEndingNote = ending
    return verdict
  })
  if (needsSignal(result.before, result.state, config) || cell.isWatched) cell.signal()
  return result
}

export const reportOf = (cell: Cell, state: State): Report => {
  const failures: Array<Failure> = []
  let note = cell.texts.read(state.failureNote)
  while (typeof note === "object" && note.number > state.cleared && failures.length < listLimit) {
    failures.unshift(decodeFailure(note))
    note = cell.texts.read(note.previous)
  }
  const reason = state.reasonNote === resetNote ? resetReason : cell.texts.read(state.reasonNote)
  const textOf = (note: unknown): string | undefined => (typeof note === "string" ? note : undefined)
  return { tally: state, failures, reason: textOf(reason), leaver: textOf(cell.texts.read(state.leaverNote)) }
}

const lost = "This thread was away for so long that its outcome was overwritten. Treat the work as unfinished."

/** The report of an ending that has happened, or `undefined` if it was a success. */
export const endingOf = (cell: Cell, now: State, ending: number): Report | undefined => {
  let state: State | undefined = now
  while (state.badEnding >= ending) {
    const isOurs: boolean = state.badEnding === ending
    state = cell.endings.read(state.badEndingNote)
    if (state === undefined) {
      const failures = [decodeFailure({ ending: "die", message: lost })]
      return { tally: { ...now, halt: broken, cleared: -1, failed: 0 }, reason: undefined, failures }
    }
    if (isOurs) return reportOf(cell, state)
  }
  return undefined
}
