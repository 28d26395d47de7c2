/**
 * One primitive's state in shared memory. Raise `layoutVersion` when this or a handle changes.
 *
 * | Bytes    | Content                                                                       |
 * | -------- | ----------------------------------------------------------------------------- |
 * | 0 to 7   | A random id, by which a thread recognises a primitive that it was given twice |
 * | 8 to 11  | How many signals there have been. A thread that waits sleeps on this word.    |
 * | 12 to 15 | How many handles want a signal after every change                             |
 * | then     | `tally`, then `texts`, then `badOutcomes`                                     |
 *
 * - An entry of a ring is complete before the tally that refers to it becomes current. An entry that is overwritten can
 *   turn a success into a failure, never the reverse.
 * - A thread can be terminated between a change and its signal. `supervise` then signals in its place.
 */
import type { RemoteFailure } from "../remoteFailure.ts"
import { AtomicTally, atomicTallyBytes } from "./atomicTally.ts"
import { JsonRing, ringBytes, type RingShape } from "./jsonRing.ts"
import { makeThreadTally, type ThreadTally } from "./threadTally.ts"

export const layoutVersion = 2

export interface FailureEntry extends RemoteFailure {
  /** The tally's `failed` once this failure was counted. */
  readonly number: number
  /** The id of the entry of the failure before. */
  readonly previous: number
}

const textsShape: RingShape = { slots: 160, slotBytes: 2048 }
const badOutcomesShape: RingShape = { slots: 64, slotBytes: 768 }

const signalsWord = 2
const watchersWord = 3
const tallyByte = 16
const textsByte = tallyByte + atomicTallyBytes
const badOutcomesByte = textsByte + ringBytes(textsShape)

export const sharedBytes: number = badOutcomesByte + ringBytes(badOutcomesShape)

export class SharedState {
  readonly id: bigint
  /** All of the memory. */
  readonly words: Int32Array<SharedArrayBuffer>
  readonly tally: AtomicTally
  /** Failures, the reasons of cancellations, and the labels of members that left. */
  readonly texts: JsonRing<FailureEntry | string>
  /** The tally at each outcome that was no success. */
  readonly badOutcomes: JsonRing<ThreadTally>

  constructor(buffer: SharedArrayBuffer) {
    this.id = new DataView(buffer).getBigInt64(0)
    this.words = new Int32Array(buffer)
    this.tally = new AtomicTally(buffer, tallyByte)
    this.texts = new JsonRing(buffer, textsByte, textsShape)
    this.badOutcomes = new JsonRing(buffer, badOutcomesByte, badOutcomesShape)
  }

  static make(count: number): SharedState {
    const buffer = new SharedArrayBuffer(sharedBytes)
    const id = crypto.getRandomValues(new Uint8Array(8))
    new Uint8Array(buffer).set(id)
    const shared = new SharedState(buffer)
    shared.tally.initialize(makeThreadTally(count))
    return shared
  }

  get signals(): number {
    return Atomics.load(this.words, signalsWord)
  }

  /** Tells the threads that listen to read the tally again. */
  signal(): void {
    Atomics.add(this.words, signalsWord, 1)
    Atomics.notify(this.words, signalsWord)
  }

  /** Resolves at the next signal. */
  nextSignal(): Promise<unknown> {
    while (true) {
      const waiting = Atomics.waitAsync(this.words, signalsWord, this.signals)
      // There is no promise if a signal came just after `signals` was read.
      if (waiting.async) return waiting.value
    }
  }

  /** Whether some handle wants a signal after every change. */
  get isWatched(): boolean {
    return Atomics.load(this.words, watchersWord) > 0
  }

  addWatchers(count: number): void {
    Atomics.add(this.words, watchersWord, count)
  }
}
