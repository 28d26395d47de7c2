/**
 * Checkpoints that more than one thread can settle. Each has a status word of its own in shared memory. The thread that
 * moves the word from `open` settles the checkpoint, and sets the word to `settled` once the tally has the change.
 */
import type { Counted } from "../core/backend.ts"

export type StatusWord = Int32Array<SharedArrayBuffer>

export const statusBytes = 4

// The values of a status word.
const open = 0
const settlingOnSharer = 1
const settlingOnWorker = 2
const settled = 3

/** Whether a worker is halfway through settling. If it has died there, nobody can tell if the tally has the change. */
export const isHalfSettled = (status: StatusWord): boolean => Atomics.load(status, 0) === settlingOnWorker

export const isSettled = (status: StatusWord): boolean => Atomics.load(status, 0) === settled

interface SharedCheckpoint {
  readonly status: StatusWord
  /** What this thread writes in `status` while it settles the checkpoint. */
  readonly settling: typeof settlingOnSharer | typeof settlingOnWorker
}

const smallestSweep = 64

/** The shared checkpoints of one handle. */
export class SharedCheckpoints {
  readonly #shared = new Map<Counted, SharedCheckpoint>()
  #sweepAtSize = smallestSweep

  has(checkpoint: Counted): boolean {
    return this.#shared.has(checkpoint)
  }

  /** Whether some thread has settled the checkpoint, or has begun to. */
  isSettled(checkpoint: Counted): boolean {
    const shared = this.#shared.get(checkpoint)
    return shared !== undefined && Atomics.load(shared.status, 0) !== open
  }

  /** Returns the status word to send to another thread. `isClosed`: this thread knows that the checkpoint is settled. */
  share(checkpoint: Counted, isClosed: boolean): StatusWord {
    if (this.#shared.size >= this.#sweepAtSize) this.#sweep()
    const known = this.#shared.get(checkpoint)
    const status = known?.status ?? new Int32Array(new SharedArrayBuffer(statusBytes))
    if (isClosed) Atomics.store(status, 0, settled)
    else if (known === undefined) this.#shared.set(checkpoint, { status, settling: settlingOnSharer })
    return status
  }

  /** Adds a checkpoint that another thread has shared. */
  adopt(checkpoint: Counted, status: StatusWord): void {
    this.#shared.set(checkpoint, { status, settling: settlingOnWorker })
  }

  /** Runs `changeTally` and returns `true`, if this thread is the first to settle the checkpoint. */
  settle(checkpoint: Counted, changeTally: () => void): boolean {
    const shared = this.#shared.get(checkpoint)
    if (shared === undefined) return false
    this.#shared.delete(checkpoint)
    const isFirst = Atomics.compareExchange(shared.status, 0, open, shared.settling) === open
    if (!isFirst) return false
    changeTally()
    Atomics.store(shared.status, 0, settled)
    return true
  }

  /** Forgets what other threads have settled. Nothing announces that, so this runs whenever the map has doubled. */
  #sweep(): void {
    for (const checkpoint of this.#shared.keys()) {
      if (!this.isSettled(checkpoint)) continue
      this.#shared.delete(checkpoint)
      checkpoint.close()
    }
    this.#sweepAtSize = Math.max(smallestSweep, 2 * this.#shared.size)
  }
}
