/**
 * Vouchers tell whether the tally has counted a shared checkpoint whose status word does not say so yet.
 *
 * A thread settles a checkpoint in two steps: it changes the tally, and then sets the status word. It can be paused or
 * terminated between them, and a supervisor that then settles the same checkpoint must not count it again. So:
 *
 * 1. The thread opens a voucher with the checkpoint's id.
 * 2. Its change puts that id in the tally's `lastSettled`.
 * 3. The next change, by any thread, confirms the voucher before it replaces `lastSettled`.
 * 4. The voucher is discarded only after the status word is set.
 *
 * From step 2 on, the tally, the voucher or the status word shows the settlement to a thread that reads them in that
 * order.
 */
const voucherCount = 64

// The memory has the counter of ids, a word of padding, then a word for each voucher.
const vouchersByte = 8
export const vouchersBytes: number = vouchersByte + voucherCount * 4

/** The id that no checkpoint has, and the value of a word without a voucher. */
export const noCheckpoint = 0
/** Ids start again after 2^30, so that they stay positive in a 32-bit word. */
const idMask = 2 ** 30 - 1

/** An open voucher's word has the checkpoint's id. Confirming the voucher negates the id. */
const confirmed = (id: number): number => -id

export class Vouchers {
  /** One word, which counts the ids that have been given out. */
  readonly #counter: Int32Array
  readonly #words: Int32Array

  constructor(buffer: SharedArrayBuffer, offset: number) {
    this.#counter = new Int32Array(buffer, offset, 1)
    this.#words = new Int32Array(buffer, offset + vouchersByte, voucherCount)
  }

  nextCheckpointId(): number {
    const taken = Atomics.add(this.#counter, 0, 1)
    return (taken & idMask) + 1
  }

  /** Returns `false` if there is no room for another voucher. */
  open(id: number): boolean {
    return this.#replaceFirst(noCheckpoint, id)
  }

  confirm(id: number): void {
    this.#replaceFirst(id, confirmed(id))
  }

  isConfirmed(id: number): boolean {
    for (let index = 0; index < voucherCount; index++) {
      if (Atomics.load(this.#words, index) === confirmed(id)) return true
    }
    return false
  }

  /** Discards every voucher for the checkpoint, also those that dead threads opened. */
  discard(id: number): void {
    for (let index = 0; index < voucherCount; index++) {
      if (Math.abs(Atomics.load(this.#words, index)) !== id) continue
      // Another thread may be confirming the voucher. Clearing the open form first and the confirmed form second
      // removes the voucher whenever that happens.
      Atomics.compareExchange(this.#words, index, id, noCheckpoint)
      Atomics.compareExchange(this.#words, index, confirmed(id), noCheckpoint)
    }
  }

  discardAll(): void {
    for (let index = 0; index < voucherCount; index++) Atomics.store(this.#words, index, noCheckpoint)
  }

  #replaceFirst(expected: number, replacement: number): boolean {
    for (let index = 0; index < voucherCount; index++) {
      if (Atomics.load(this.#words, index) !== expected) continue
      if (Atomics.compareExchange(this.#words, index, expected, replacement) === expected) return true
    }
    return false
  }
}
