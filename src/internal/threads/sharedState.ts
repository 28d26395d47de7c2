/**
 * One primitive's state in shared memory. Raise `layoutVersion` when this or a handle changes.
 *
 * | Bytes    | Content                                                                       |
 * | -------- | ----------------------------------------------------------------------------- |
 * | 0 to 7   | `head`: a version, times 256, plus the index of the current record            |
 * | 8 to 15  | a random id, by which a thread knows a state that it got twice                 |
 * | 16 to 19 | `signal`: raised after a change that another thread may be waiting for        |
 * | 20 to 23 | how many handles want a signal after every change                             |
 * | then     | `taken`: one flag for each record                                             |
 * | then     | the records: a `ThreadTally` each, as doubles                                       |
 * | then     | `texts`: failures and reasons. `endings`: the states that ended waits badly   |
 *
 * Invariants:
 * - The current record is never written. A change takes a free record, fills it, and swaps `head` to it with one
 *   compare-and-exchange. So a thread that is terminated at any instruction has made all of a change or none, and has
 *   at worst leaked one record. Nobody waits for a flag, so there is no lock to die holding.
 * - A record is freed only after `head` has left it, and `head` never repeats. So a read counts once a
 *   compare-and-exchange has found `head` unchanged, which also orders it before the record's next use.
 * - A note is complete before the state that refers to it is published. Notes explain an outcome. A lost note can turn
 *   a success into a failure, never the reverse.
 * - A thread can be terminated between a change and its signal. `supervise` signals in its place.
 */
import type { RemoteFailure } from "../remoteFailure.ts"
import type { Verdict } from "../rules/rules.ts"
import { makeTally, type Tally } from "../rules/tally.ts"
import { Notes, notesBytes } from "./jsonRing.ts"

export const layoutVersion = 2

export interface ThreadTally extends Tally {
  /** 1 while a fiber may be waiting for the next ending. */
  awaited: number
  /** How often waiters have been let go. A waiter's outcome is that of the first ending after it came. */
  endings: number
  /** The latest ending that was no success, and its note. That note leads to the one before. */
  badEnding: number
  badEndingNote: number
  /** The latest listed failure's note, which leads to the one before. */
  failureNote: number
  reasonNote: number
  leaverNote: number
}

export interface FailureNote extends RemoteFailure {
  readonly number: number
  readonly previous: number
}

const fields = 20
const records = 128
const signalWord = 4
const watchersWord = 5
const takenWord = 6
const recordsByte = (takenWord + records) * 4
const textsByte = recordsByte + records * fields * 8
const textsShape = { slots: 160, slotBytes: 2048 }
const endingsByte = textsByte + notesBytes(textsShape)
const endingsShape = { slots: 64, slotBytes: 768 }

export const sharedBytes: number = endingsByte + notesBytes(endingsShape)

// The fields are spelled out because a loop over their names is several times slower.
const load = (values: Float64Array, at: number): ThreadTally => ({
  count: values[at]!,
  initial: values[at + 1]!,
  epoch: values[at + 2]!,
  issued: values[at + 3]!,
  open: values[at + 4]!,
  failed: values[at + 5]!,
  cleared: values[at + 6]!,
  halt: values[at + 7]!,
  stops: values[at + 8]!,
  draining: values[at + 9]!,
  generation: values[at + 10]!,
  awaited: values[at + 11]!,
  endings: values[at + 12]!,
  badEnding: values[at + 13]!,
  badEndingNote: values[at + 14]!,
  failureNote: values[at + 15]!,
  reasonNote: values[at + 16]!,
  leaverNote: values[at + 17]!,
  kept: values[at + 18]!,
  left: values[at + 19]!
})

/** Every state is made by `load`, so its values are in that order. */
const store = (values: Float64Array, at: number, state: ThreadTally): void => values.set(Object.values(state), at)

export class SharedState {
  readonly words: Int32Array<SharedArrayBuffer>
  readonly texts: Notes<FailureNote | string>
  readonly endings: Notes<ThreadTally>
  readonly #longs: BigInt64Array
  readonly #values: Float64Array
  /** The record that this thread freed last, which is likely to be free still. */
  #spare = 1

  constructor(buffer: SharedArrayBuffer) {
    this.words = new Int32Array(buffer)
    this.#longs = new BigInt64Array(buffer, 0, 2)
    this.#values = new Float64Array(buffer, recordsByte, records * fields)
    this.texts = new Notes(buffer, textsByte, textsShape)
    this.endings = new Notes(buffer, endingsByte, endingsShape)
  }

  static make(count: number): SharedState {
    const shared = new SharedState(new SharedArrayBuffer(sharedBytes))
    shared.#longs[1] = crypto.getRandomValues(new BigInt64Array(1))[0]!
    shared.words[takenWord] = 1
    store(shared.#values, 0, Object.assign(load(shared.#values, 0), makeTally(count)))
    return shared
  }

  get id(): bigint {
    return this.#longs[1]!
  }

  read(): ThreadTally {
    while (true) {
      const head = Atomics.load(this.#longs, 0)
      const state = load(this.#values, Number(head & 255n) * fields)
      if (Atomics.compareExchange(this.#longs, 0, head, head) === head) return state
    }
  }

  /** `change` edits its second argument. It runs again if another thread got in first, and may then have seen nonsense. */
  update(change: (before: ThreadTally, state: ThreadTally) => Verdict): {
    before: ThreadTally
    state: ThreadTally
    verdict: Verdict
  } {
    const next = this.#takeRecord()
    while (true) {
      const head = Atomics.load(this.#longs, 0)
      const current = Number(head & 255n)
      const before = load(this.#values, current * fields)
      const state = { ...before }
      const verdict = change(before, state)
      store(this.#values, next * fields, state)
      if (Atomics.compareExchange(this.#longs, 0, head, (head | 255n) + BigInt(1 + next)) !== head) continue
      Atomics.store(this.words, takenWord + current, 0)
      this.#spare = current
      return { before, state, verdict }
    }
  }

  #takeRecord(): number {
    for (let tried = 0; tried < records; tried++) {
      const index = (this.#spare + tried) % records
      if (Atomics.compareExchange(this.words, takenWord + index, 0, 1) === 0) return index
    }
    throw new Error("Threads: too many threads were terminated while changing this primitive. Make a new one.")
  }

  get signals(): number {
    return Atomics.load(this.words, signalWord)
  }

  signal(): void {
    Atomics.add(this.words, signalWord, 1)
    Atomics.notify(this.words, signalWord)
  }

  /** Resolves at the next signal. */
  nextSignal(): Promise<unknown> {
    while (true) {
      const waiting = Atomics.waitAsync(this.words, signalWord, this.signals)
      if (waiting.async) return waiting.value
    }
  }

  get isWatched(): boolean {
    return Atomics.load(this.words, watchersWord) > 0
  }

  addWatchers(count: number): void {
    Atomics.add(this.words, watchersWord, count)
  }
}
