/**
 * A tally that any thread can change in one atomic step, without a lock.
 *
 * There are many slots that each have room for a tally, and the 64-bit `head` says which slot has the current one.
 *
 * - The current slot is never written. A change claims a free slot, fills it, and points `head` to it with one
 *   compare-and-exchange. So a thread that is terminated at any instruction has made all of a change or none, and has
 *   at worst left one slot claimed. No thread waits for another, so there is no lock to die holding.
 * - A slot is freed only after `head` has left it, and `head` never repeats, since it includes a version. So a copy of
 *   a slot is valid if `head` is unchanged after the copying.
 */
import type { Verdict } from "../rules/rules.ts"
import { loadTally, storeTally, tallyBytes, type ThreadTally } from "./threadTally.ts"

const slotCount = 128

// The memory has `head`, then a 32-bit claim for each slot, then the slots.
const claimsByte = 8
const slotsByte = claimsByte + slotCount * 4
export const atomicTallyBytes: number = slotsByte + slotCount * tallyBytes

// The values of a claim.
const free = 0
const claimed = 1

// `head` has the slot in its low 8 bits, and the version above them.
const slotMask = 255n
const slotOf = (head: bigint): number => Number(head & slotMask)
const nextHead = (head: bigint, slot: number): bigint => (head | slotMask) + BigInt(1 + slot)

/** A change that has been made. */
export interface Update {
  readonly before: ThreadTally
  readonly after: ThreadTally
  readonly verdict: Verdict
}

export class AtomicTally {
  readonly #head: BigInt64Array
  readonly #claims: Int32Array
  readonly #slots: DataView
  /** The slot that this thread freed last, which is likely to be free still. */
  #likelyFree = 1

  constructor(buffer: SharedArrayBuffer, offset: number) {
    this.#head = new BigInt64Array(buffer, offset, 1)
    this.#claims = new Int32Array(buffer, offset + claimsByte, slotCount)
    this.#slots = new DataView(buffer, offset + slotsByte, slotCount * tallyBytes)
  }

  /** Sets the first tally, before any other thread has the memory. New memory is zero, so `head` points to slot 0. */
  initialize(tally: ThreadTally): void {
    this.#claims[0] = claimed
    storeTally(this.#slots, 0, tally)
  }

  read(): ThreadTally {
    while (true) {
      const head = Atomics.load(this.#head, 0)
      const tally = loadTally(this.#slots, slotOf(head) * tallyBytes)
      // Unlike a load, an exchange also orders the copying before another thread's next write to that slot.
      if (this.#replaceHead(head, head)) return tally
    }
  }

  /**
   * `change` edits `after`, which starts as a copy of `before`. If another thread makes a change meanwhile, the result
   * is dropped and `change` runs again. A run that is dropped may have been given a half-written tally.
   */
  update(change: (before: ThreadTally, after: ThreadTally) => Verdict): Update {
    const newSlot = this.#claimSlot()
    while (true) {
      const head = Atomics.load(this.#head, 0)
      const oldSlot = slotOf(head)
      const before = loadTally(this.#slots, oldSlot * tallyBytes)
      const after = { ...before }
      const verdict = change(before, after)
      storeTally(this.#slots, newSlot * tallyBytes, after)
      if (this.#replaceHead(head, nextHead(head, newSlot))) {
        this.#freeSlot(oldSlot)
        return { before, after, verdict }
      }
    }
  }

  #replaceHead(expected: bigint, replacement: bigint): boolean {
    return Atomics.compareExchange(this.#head, 0, expected, replacement) === expected
  }

  #claimSlot(): number {
    for (let tried = 0; tried < slotCount; tried++) {
      const slot = (this.#likelyFree + tried) % slotCount
      if (Atomics.compareExchange(this.#claims, slot, free, claimed) === free) return slot
    }
    throw new Error("Threads: too many threads were terminated while changing this primitive. Make a new one.")
  }

  #freeSlot(slot: number): void {
    Atomics.store(this.#claims, slot, free)
    this.#likelyFree = slot
  }
}
