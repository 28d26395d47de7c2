/** One session's side of its lease. Every request renews the lease for as long as anything is under it. */
import type { StoreError } from "../../Errors.ts"
import { type Call, makeCall } from "./calls.ts"
import type { Name, Operation } from "./protocol.ts"
import { leaseLost, storeError } from "./storeErrors.ts"

/** How many strays are remembered. An older one is left to expire in the store. */
const strayLimit = 100

/** The operations that put something under the lease. */
const leasing = new Set<Name>(["issue", "claim", "reclaim", "arrive", "activate", "start", "startStep"])

/** What can be under a lease: a checkpoint, an arrival, a round, an attempt or a finishing step. */
export interface Leased {
  /**
   * The lease is gone. If `isLayerClosing`, the session gave the lease up on purpose, and the store still accepts this
   * item's outcome.
   */
  onLeaseLost?(error: StoreError, isLayerClosing: boolean): void
}

export class Lease {
  readonly #title: string
  readonly #held = new Set<Leased>()
  #id = ""
  /**
   * When the latest request that renewed the lease was sent. The store starts the lease's time when that request
   * arrives, which is later, so this session sees the lease expire before the store does.
   */
  #renewedAt = 0
  /** Leases that the store may still have, although this session has given them up. The next request ends them. */
  #strays: ReadonlyArray<string> = []

  constructor(title: string) {
    this.#title = title
  }

  /** The id of the request that took the lease, as the store's reply gives it. Empty when there is no lease. */
  get id(): string {
    return this.#id
  }

  /** How many things are under the lease. */
  get size(): number {
    return this.#held.size
  }

  has(leased: Leased): boolean {
    return this.#held.has(leased)
  }

  add(leased: Leased): void {
    this.#held.add(leased)
  }

  delete(leased: Leased): void {
    this.#held.delete(leased)
  }

  /** Forgets what is under the lease, without calling `onLeaseLost`. The lease keeps its id. */
  clear(): void {
    this.#held.clear()
  }

  /** Whether a request with these operations takes or renews the lease. */
  isNeededFor(operations: ReadonlyArray<Operation>): boolean {
    return this.#held.size > 0 || operations.some(([name]) => leasing.has(name))
  }

  /** Takes in the lease of a reply. A new id means that the lease which the request presented had expired. */
  renew(id: string, sentAt: number): void {
    if (id !== this.#id) this.#drop(() => leaseLost(this.#title), false)
    this.#id = id
    this.#renewedAt = sentAt
  }

  dropIfExpired(now: number, leaseMillis: number): void {
    if (now - this.#renewedAt > leaseMillis) this.#drop(() => leaseLost(this.#title), false)
  }

  /** After a request has failed, the store may have something under the lease that this process does not know of. */
  dropAfterFailure(error: StoreError): void {
    this.addStray(this.#id)
    this.#drop(() => error, false)
  }

  /** Gives up what is under the lease, because the store's layer is closing. */
  release(): void {
    this.addStray(this.#id)
    this.#drop(() => storeError("LeaseLost", this.#title, "the store's layer has closed"), true)
  }

  addStray(id: string): void {
    const isLease = id !== ""
    if (isLease) this.#strays = [...this.#strays, id].slice(-strayLimit)
  }

  /** The call that ends the strays, if there are any. */
  endStrays(): Call | undefined {
    const strays = this.#strays
    if (strays.length === 0) return undefined
    return makeCall(["abandon", ...strays], () => {
      this.#strays = this.#strays.filter((id) => !strays.includes(id))
    })
  }

  /** Stops renewing, so that whatever the store still has under this lease expires. */
  #drop(makeError: () => StoreError, isLayerClosing: boolean): void {
    this.#id = ""
    if (this.#held.size === 0) return
    const lost = Array.from(this.#held)
    const error = makeError()
    this.#held.clear()
    for (const leased of lost) leased.onLeaseLost?.(error, isLayerClosing)
  }
}
