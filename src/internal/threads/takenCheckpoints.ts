/** The open checkpoints of one handle that other threads can see: those in a `WorkerRecord`, and the shared ones. */
import type { Counted } from "../core/backend.ts"
import { SharedCheckpoint } from "./sharedCheckpoint.ts"
import type { SharedState } from "./sharedState.ts"
import type { HeldItem, WorkerRecord } from "./workerRecord.ts"

/** `#sweep` does not run until this many checkpoints are shared. */
const smallestSweep = 64

export class TakenCheckpoints {
  readonly #state: SharedState
  readonly #record: WorkerRecord | undefined
  /** The checkpoints in `#record` that are not shared. */
  readonly #held = new Map<Counted, HeldItem>()
  readonly #shared = new Map<Counted, SharedCheckpoint>()
  #sweepAtSize = smallestSweep

  constructor(state: SharedState, record: WorkerRecord | undefined) {
    this.#state = state
    this.#record = record
  }

  /** Adds the checkpoint to the worker's record, if this handle has one. */
  addToRecord(checkpoint: Counted): void {
    if (this.#record !== undefined) this.#held.set(checkpoint, this.#record.addItem(checkpoint.label))
  }

  /** Stops tracking a checkpoint that was refused or that this thread has settled, and takes it out of `#record`. */
  forget(checkpoint: Counted): void {
    const item = this.#held.get(checkpoint)
    item?.record.removeItem(item.labelId)
    this.#held.delete(checkpoint)
    this.#shared.delete(checkpoint)
  }

  /** Returns `undefined` for a checkpoint that only this thread can settle. */
  sharedFor(checkpoint: Counted): SharedCheckpoint | undefined {
    return this.#shared.get(checkpoint)
  }

  /** Lets other threads settle an open checkpoint. */
  share(checkpoint: Counted): SharedCheckpoint {
    const known = this.#shared.get(checkpoint)
    if (known !== undefined) return known
    if (this.#shared.size >= this.#sweepAtSize) this.#sweep()
    const shared = SharedCheckpoint.make(this.#state, this.#held.get(checkpoint))
    this.#held.delete(checkpoint)
    this.#shared.set(checkpoint, shared)
    return shared
  }

  /** Adds a checkpoint that another thread has shared. */
  adopt(checkpoint: Counted, shared: SharedCheckpoint): void {
    this.#shared.set(checkpoint, shared)
  }

  /**
   * Closes and forgets the checkpoints that other threads have settled. This thread is not told when that happens, so
   * `share` calls this method whenever `#shared` has doubled in size.
   */
  #sweep(): void {
    for (const [checkpoint, shared] of this.#shared) {
      if (!shared.isSettled) continue
      this.#shared.delete(checkpoint)
      checkpoint.close()
    }
    this.#sweepAtSize = Math.max(smallestSweep, 2 * this.#shared.size)
  }
}
