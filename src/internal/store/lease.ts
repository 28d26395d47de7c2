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
  /** The lease is gone. `isReleased`: it was given up on purpose, and the store can still be told how this ended. */
  onLeaseLost?(error: StoreError, isReleased: boolean): void
}

export class Lease {
  readonly #title: string
  readonly #held = new Set<Leased>()
  #name = ""
  /** When the latest request that renewed the lease was sent. The store counts from later, so it expires here first. */
  #renewedAt = 0
  /** Leases that the store may still have, although this session has given them up. The next request ends them. */
  #strays: ReadonlyArray<string> = []

  constructor(title: string) {
    this.#title = title
  }

  /** The store gives the name. Empty when there is no lease. */
  get name(): string {
    return this.#name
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

  clear(): void {
    this.#held.clear()
  }

  /** Whether a request with these operations takes or renews the lease. */
  isNeededFor(operations: ReadonlyArray<Operation>): boolean {
    return this.#held.size > 0 || operations.some(([name]) => leasing.has(name))
  }

  /** Takes in the lease of a reply. A new name means that the lease which the request presented had expired. */
  renew(name: string, sentAt: number): void {
    if (name !== this.#name) this.#drop(() => leaseLost(this.#title), false)
    this.#name = name
    this.#renewedAt = sentAt
  }

  dropIfExpired(now: number, leaseMillis: number): void {
    if (now - this.#renewedAt > leaseMillis) this.#drop(() => leaseLost(this.#title), false)
  }

  /** After a request has failed, the store may have something under the lease that nobody here knows of. */
  dropAfterFailure(error: StoreError): void {
    if (this.#name !== "") this.addStray(this.#name)
    this.#drop(() => error, false)
  }

  /** Gives up what is under the lease, because the store's layer is closing. */
  release(): void {
    this.addStray(this.#name)
    this.#drop(() => storeError("LeaseLost", this.#title, "the store's layer has closed"), true)
  }

  addStray(name: string): void {
    this.#strays = [...this.#strays, name].slice(-strayLimit)
  }

  /** The call that ends the strays, if there are any. */
  abandonStrays(): Call | undefined {
    const abandoned = this.#strays
    if (abandoned.length === 0) return undefined
    return makeCall(["abandon", ...abandoned], () => {
      this.#strays = this.#strays.filter((name) => !abandoned.includes(name))
    })
  }

  /** Stops renewing, so that whatever the store still has under this lease expires. */
  #drop(makeError: () => StoreError, isReleased: boolean): void {
    this.#name = ""
    if (this.#held.size === 0) return
    const lost = Array.from(this.#held)
    const error = makeError()
    this.#held.clear()
    for (const leased of lost) leased.onLeaseLost?.(error, isReleased)
  }
}
