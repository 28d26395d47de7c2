/**
 * Checkpoints that more than one thread can settle. Each has a status word of its own: the thread that moves it from
 * `open` settles the checkpoint, and marks it `settled` once the shared state has the change.
 */
import type { Counted } from "../core/backend.ts"

export type Status = Int32Array<SharedArrayBuffer>

const open = 0
const settlingAtHome = 1
const settlingAway = 2
const settled = 3

/** Whether a worker stopped halfway through settling, so that nobody can tell if the checkpoint was counted. */
export const isHalfSettled = (status: Status): boolean => Atomics.load(status, 0) === settlingAway

export const isSettled = (status: Status): boolean => Atomics.load(status, 0) === settled

export class SharedCheckpoints {
  readonly #entries = new Map<Counted, { readonly status: Status; readonly settling: number }>()
  #sweepAt = 64

  has(checkpoint: Counted): boolean {
    return this.#entries.has(checkpoint)
  }

  isSettled(checkpoint: Counted): boolean {
    const entry = this.#entries.get(checkpoint)
    return entry !== undefined && Atomics.load(entry.status, 0) !== open
  }

  share(checkpoint: Counted, isClosed: boolean): Status {
    if (this.#entries.size >= this.#sweepAt) this.#sweep()
    const status = this.#entries.get(checkpoint)?.status ?? new Int32Array(new SharedArrayBuffer(4))
    if (isClosed) status[0] = settled
    else if (!this.has(checkpoint)) this.#entries.set(checkpoint, { status, settling: settlingAtHome })
    return status
  }

  adopt(checkpoint: Counted, status: Status): void {
    this.#entries.set(checkpoint, { status, settling: settlingAway })
  }

  /** Runs `count` if this thread is first. `undefined` for a checkpoint that was never shared. */
  settle(checkpoint: Counted, count: () => void): boolean | undefined {
    const entry = this.#entries.get(checkpoint)
    if (entry === undefined) return undefined
    this.#entries.delete(checkpoint)
    if (Atomics.compareExchange(entry.status, 0, open, entry.settling) !== open) return false
    count()
    Atomics.store(entry.status, 0, settled)
    return true
  }

  /** Nobody tells this thread when another settles a checkpoint, so it looks whenever their number has doubled. */
  #sweep(): void {
    for (const checkpoint of this.#entries.keys()) {
      if (!this.isSettled(checkpoint)) continue
      this.#entries.delete(checkpoint)
      checkpoint.close()
    }
    this.#sweepAt = Math.max(64, 2 * this.#entries.size)
  }
}
