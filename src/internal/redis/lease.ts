import type { StoreError } from "../../Errors.ts"

export interface Holder {
  readonly lose: (error: StoreError) => void
}

/** One handle's side of its lease. Every request renews it for as long as something is held. */
export class Lease {
  /** The store gives the name. Empty when there is none. */
  name = ""
  /** When the latest request that renewed it was sent, so the store's deadline is never before this plus the lease. */
  renewedAt = 0
  readonly holders: Set<Holder> = new Set()

  /** Takes in the store's answer. Under another name, the lease that was presented has expired. */
  confirm(name: string, sentAt: number, error: () => StoreError): void {
    if (name !== this.name) this.drop(error)
    this.name = name
    this.renewedAt = sentAt
  }

  /** Stops renewing, so that whatever the store still has under this lease expires. */
  drop(error: () => StoreError): void {
    const holders = Array.from(this.holders)
    this.name = ""
    this.holders.clear()
    if (holders.length === 0) return
    const loss = error()
    for (const holder of holders) holder.lose(loss)
  }
}
