/**
 * The frames of an `AtomicTally`. Each has a stamp, which says whether the frame is in use, and room for one tally.
 *
 * A primitive needs one frame for its current tally, and one for each thread that is in the middle of a change. So the
 * first few frames are in its own memory, and the rest are in its annex.
 *
 * A thread that is terminated in the middle of a change never frees its frame, and no other thread can tell that it is
 * dead. So a stamp has the version of the tally at which its frame was taken. If no frame is free, a thread takes over
 * the frame with the oldest stamp. That would be wrong if the frame's thread were alive. But a thread needs a frame for
 * only a few instructions, so it would have had to pause in those while some 250 other threads died or paused in them.
 */
import { openAnnex } from "./annex.ts"
import { loadTally, storeTally, tallyBytes, type ThreadTally } from "./threadTally.ts"

/** As many frames as the 8 bits in `AtomicTally`'s `head` can tell apart. */
const frameCount = 256
/** How many of the frames are in the primitive's own memory. */
const firstFrames = 8

/** A stamp is one 32-bit word. A second word keeps the tally after it aligned. */
const stampBytes = 8
const frameBytes = stampBytes + tallyBytes
export const firstFramesBytes: number = firstFrames * frameBytes
export const annexFramesBytes: number = (frameCount - firstFrames) * frameBytes

/** The stamp of a frame that is not in use. */
const free = 0
/** The low 31 bits of the tally's version, then a 1, so that no stamp equals `free`. */
const stampAt = (version: number): number => (version << 1) | 1
/** The `| 0` keeps the difference right when the stamps have wrapped around. */
const distanceBetween = (stamp: number, other: number): number => Math.abs((stamp - other) | 0)

/** Frames that lie side by side in one buffer. */
class FrameRange {
  readonly #firstFrame: number
  // Two views of the same memory.
  readonly #words: Int32Array
  readonly #view: DataView

  constructor(buffer: SharedArrayBuffer, offset: number, firstFrame: number, frames: number) {
    this.#firstFrame = firstFrame
    this.#words = new Int32Array(buffer, offset, (frames * frameBytes) / 4)
    this.#view = new DataView(buffer, offset, frames * frameBytes)
  }

  #startOf(frame: number): number {
    return (frame - this.#firstFrame) * frameBytes
  }

  stampOf(frame: number): number {
    return Atomics.load(this.#words, this.#startOf(frame) / 4)
  }

  replaceStamp(frame: number, expected: number, stamp: number): boolean {
    return Atomics.compareExchange(this.#words, this.#startOf(frame) / 4, expected, stamp) === expected
  }

  free(frame: number): void {
    Atomics.store(this.#words, this.#startOf(frame) / 4, free)
  }

  load(frame: number): ThreadTally {
    return loadTally(this.#view, this.#startOf(frame) + stampBytes)
  }

  store(frame: number, tally: ThreadTally): void {
    storeTally(this.#view, this.#startOf(frame) + stampBytes, tally)
  }
}

export class TallyFrames {
  readonly #first: FrameRange
  readonly #annex: SharedArrayBuffer
  #rest: FrameRange | undefined
  /** The frame that this thread freed last, which is likely to be free still. */
  #likelyFree = 0

  /** The first frames are at `offset` in `buffer`, and the rest at the start of `annex`. */
  constructor(buffer: SharedArrayBuffer, offset: number, annex: SharedArrayBuffer) {
    this.#first = new FrameRange(buffer, offset, 0, firstFrames)
    this.#annex = annex
  }

  #rangeOf(frame: number): FrameRange {
    if (frame < firstFrames) return this.#first
    this.#rest ??= new FrameRange(openAnnex(this.#annex), 0, firstFrames, frameCount - firstFrames)
    return this.#rest
  }

  load(frame: number): ThreadTally {
    return this.#rangeOf(frame).load(frame)
  }

  store(frame: number, tally: ThreadTally): void {
    this.#rangeOf(frame).store(frame, tally)
  }

  /** Sets frame 0, before any other thread has the memory. */
  initialize(tally: ThreadTally): void {
    this.#takeIfFree(0, stampAt(0))
    this.store(0, tally)
  }

  /** Takes a frame for the next tally. `version` and `currentFrame` are those of the current tally. */
  take(version: number, currentFrame: number): number {
    const stamp = stampAt(version)
    if (this.#takeIfFree(this.#likelyFree, stamp)) return this.#likelyFree
    while (true) {
      const frame = this.#takeFirstFree(stamp) ?? this.#takeOverOldest(stamp, currentFrame)
      if (frame !== undefined) return frame
    }
  }

  #takeIfFree(frame: number, stamp: number): boolean {
    return this.#rangeOf(frame).replaceStamp(frame, free, stamp)
  }

  #takeFirstFree(stamp: number): number | undefined {
    for (let frame = 0; frame < frameCount; frame++) {
      const looksFree = this.#rangeOf(frame).stampOf(frame) === free
      if (looksFree && this.#takeIfFree(frame, stamp)) return frame
    }
    return undefined
  }

  /** Returns `undefined` if a frame was freed or taken over meanwhile. */
  #takeOverOldest(stamp: number, currentFrame: number): number | undefined {
    let oldest = { frame: 0, stamp }
    for (let frame = 0; frame < frameCount; frame++) {
      if (frame === currentFrame) continue
      const other = this.#rangeOf(frame).stampOf(frame)
      if (other === free) return undefined
      if (distanceBetween(stamp, other) >= distanceBetween(stamp, oldest.stamp)) oldest = { frame, stamp: other }
    }
    return this.#rangeOf(oldest.frame).replaceStamp(oldest.frame, oldest.stamp, stamp) ? oldest.frame : undefined
  }

  free(frame: number): void {
    this.#rangeOf(frame).free(frame)
    this.#likelyFree = frame
  }
}
