/**
 * One primitive's state in shared memory. Raise `layoutVersion` when this layout or the handle data changes.
 *
 * The primitive's own memory, of under 2 kB, has all that is needed while nothing goes wrong:
 *
 * | Bytes    | Content                                                                       |
 * | -------- | ----------------------------------------------------------------------------- |
 * | 0 to 7   | A random id, by which a thread recognises a primitive that it was given twice |
 * | 8 to 11  | How many signals there have been. A thread that waits sleeps on this word.    |
 * | 12 to 15 | How many handles want a signal after every change                             |
 * | 16 to 19 | `hasBareAdds`                                                                 |
 * | from 24  | `vouchers`, then `tally`                                                      |
 *
 * The primitive's annex has more frames for `tally`, then `texts`, then `badEndings`.
 *
 * - An entry of a ring is complete before the tally that refers to it becomes current.
 * - A waiter that finds a bad ending overwritten cannot learn its own outcome, and fails. So an overwritten entry can
 *   turn a success into a failure, never the reverse.
 * - A thread can be terminated between a change and its signal. `supervise` then signals in its place.
 */
import type { RemoteFailure } from "../remoteFailure.ts"
import { AtomicTally, atomicTallyBytes } from "./atomicTally.ts"
import { JsonRing, ringBytes, type RingShape } from "./jsonRing.ts"
import { Vouchers, vouchersBytes } from "./vouchers.ts"
import { makeAnnex, openAnnex } from "./annex.ts"
import { annexFramesBytes } from "./tallyFrames.ts"
import { makeThreadTally, type ThreadTally } from "./threadTally.ts"

/** Threads compare this number for equality, so that two versions of the package never read each other's memory. */
export const layoutVersion = 2.1

export interface FailureEntry extends RemoteFailure {
  /** The tally's `failed` once this failure was counted. */
  readonly number: number
  /** The id in `texts` of the previous failure's entry. */
  readonly previous: number
}

const textsShape: RingShape = { frames: 160, frameBytes: 2048 }
const badEndingsShape: RingShape = { frames: 64, frameBytes: 768 }

// These follow the table above. A `Word` is an index of 32-bit words, and a `Byte` is an offset in bytes.
const signalsWord = 2
const watchersWord = 3
const bareAddsWord = 4
const vouchersByte = 24
const tallyByte = vouchersByte + vouchersBytes
export const sharedBytes: number = tallyByte + atomicTallyBytes

const textsByte = annexFramesBytes
const badEndingsByte = textsByte + ringBytes(textsShape)
const annexBytes = badEndingsByte + ringBytes(badEndingsShape)

export class SharedState {
  readonly id: bigint
  /** All of the primitive's own memory. */
  readonly words: Int32Array<SharedArrayBuffer>
  readonly annex: SharedArrayBuffer
  readonly vouchers: Vouchers
  readonly tally: AtomicTally
  #texts: JsonRing<FailureEntry | string> | undefined
  #badEndings: JsonRing<ThreadTally> | undefined

  constructor(buffer: SharedArrayBuffer, annex: SharedArrayBuffer) {
    this.id = new DataView(buffer).getBigInt64(0)
    this.words = new Int32Array(buffer)
    this.annex = annex
    this.vouchers = new Vouchers(buffer, vouchersByte)
    this.tally = new AtomicTally(buffer, tallyByte, annex)
  }

  static make(count: number): SharedState {
    const buffer = new SharedArrayBuffer(sharedBytes)
    const id = crypto.getRandomValues(new Uint8Array(8))
    new Uint8Array(buffer).set(id)
    const shared = new SharedState(buffer, makeAnnex(annexBytes))
    shared.tally.initialize(makeThreadTally(count))
    return shared
  }

  /** Failures, the reasons of cancellations, and the labels of members that left. Asking for it opens the annex. */
  get texts(): JsonRing<FailureEntry | string> {
    this.#texts ??= new JsonRing(openAnnex(this.annex), textsByte, textsShape)
    return this.#texts
  }

  /** The tally at each ending that was no success. Asking for it opens the annex. */
  get badEndings(): JsonRing<ThreadTally> {
    this.#badEndings ??= new JsonRing(openAnnex(this.annex), badEndingsByte, badEndingsShape)
    return this.#badEndings
  }

  /** Whether any thread has ever added to the count without a checkpoint. */
  get hasBareAdds(): boolean {
    return Atomics.load(this.words, bareAddsWord) === 1
  }

  markBareAdd(): void {
    if (!this.hasBareAdds) Atomics.store(this.words, bareAddsWord, 1)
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
