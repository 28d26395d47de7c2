/**
 * A tally that any thread can change in one atomic step, without a lock.
 *
 * There are many frames that each have room for a tally, and the 64-bit `head` says which frame has the current one.
 *
 * - The current frame is never written. A change takes a free frame, fills it, and points `head` to it with one
 *   compare-and-exchange. So a thread that is terminated at any instruction has made all of a change or none. No thread
 *   waits for another, so there is no lock to die holding.
 * - A frame is freed only after `head` has left it, and `head` never repeats, since it includes a version. So a copy of
 *   a frame is valid if `head` is unchanged after the copying.
 */
import type { Verdict } from "../rules/rules.ts"
import { firstFramesBytes, TallyFrames } from "./tallyFrames.ts"
import type { ThreadTally } from "./threadTally.ts"

// The memory has `head`, then the first frames.
const headBytes = 8
export const atomicTallyBytes: number = headBytes + firstFramesBytes

// `head` has the frame in its low 8 bits, and the version above them.
const frameMask = 255n
const frameOf = (head: bigint): number => Number(head & frameMask)
const versionOf = (head: bigint): number => Number(head >> 8n)
/** The head that has the next version and points to `frame`. Adding 1 to eight set bits carries into the version. */
const nextHead = (head: bigint, frame: number): bigint => (head | frameMask) + BigInt(1 + frame)

/** A change that has been made. */
export interface Update {
  readonly before: ThreadTally
  readonly after: ThreadTally
  readonly verdict: Verdict
}

export class AtomicTally {
  /** An array of one element, because `Atomics` works only on arrays. */
  readonly #head: BigInt64Array
  readonly #frames: TallyFrames

  constructor(buffer: SharedArrayBuffer, offset: number, annex: SharedArrayBuffer) {
    this.#head = new BigInt64Array(buffer, offset, 1)
    this.#frames = new TallyFrames(buffer, offset + headBytes, annex)
  }

  /** Sets the first tally, before any other thread has the memory. New memory is zero, so `head` points to frame 0. */
  initialize(tally: ThreadTally): void {
    this.#frames.initialize(tally)
  }

  read(): ThreadTally {
    while (true) {
      const tally = this.#copyAt(Atomics.load(this.#head, 0))
      if (tally !== undefined) return tally
    }
  }

  /**
   * `change` edits `after`, which starts as a copy of `before`. If another thread makes a change meanwhile, the result
   * is dropped and `change` runs again.
   */
  update(change: (before: ThreadTally, after: ThreadTally) => Verdict): Update {
    while (true) {
      const head = Atomics.load(this.#head, 0)
      const before = this.#copyAt(head)
      if (before === undefined) continue
      const after = { ...before }
      const verdict = change(before, after)
      if (this.#publish(head, after)) return { before, after, verdict }
    }
  }

  /** A copy of the tally that `head` points to, or `undefined` if another thread has replaced `head` meanwhile. */
  #copyAt(head: bigint): ThreadTally | undefined {
    const tally = this.#frames.load(frameOf(head))
    // Replacing `head` with itself checks that `head` is still current. Unlike `Atomics.load`, an exchange also
    // guarantees that the copying above comes before another thread's next write to that frame.
    return this.#replaceHead(head, head) ? tally : undefined
  }

  /** Makes `tally` the current one, unless another thread has moved on from `head`. */
  #publish(head: bigint, tally: ThreadTally): boolean {
    const oldFrame = frameOf(head)
    const newFrame = this.#frames.take(versionOf(head), oldFrame)
    this.#frames.store(newFrame, tally)
    const isPublished = this.#replaceHead(head, nextHead(head, newFrame))
    this.#frames.free(isPublished ? oldFrame : newFrame)
    return isPublished
  }

  #replaceHead(expected: bigint, replacement: bigint): boolean {
    return Atomics.compareExchange(this.#head, 0, expected, replacement) === expected
  }
}
