import type { StoreError } from "../../Errors.ts"

/** A checkpoint, an arrival or a round. */
export interface Leased {
  /** `isReleased`: the store still has it, so it can be given up properly. */
  lose(error: StoreError, isReleased: boolean): void
}

/** One session's side of its lease. Every request renews it for as long as anything is under it. */
export class Lease extends Set<Leased> {
  /** The store gives the name. Empty when there is none. */
  name = ""
  /** When the latest request that renewed it was sent, so the store's deadline is never before this plus the lease. */
  renewedAt = 0

  /** Stops renewing, so that whatever the store still has under this lease expires. */
  drop(makeError: () => StoreError, isReleased: boolean = false): void {
    const lost = Array.from(this)
    this.name = ""
    this.clear()
    let error: StoreError | undefined
    for (const one of lost) one.lose((error ??= makeError()), isReleased)
  }
}
