/**
 * Checkpoints that more than one thread can settle. Each has a status word of its own: the thread that moves it from
 * `open` settles the checkpoint, and marks it `settled` once the cell has the change.
 */
import type { Ticket } from "../core/ticket.ts"

export type Status = Int32Array<SharedArrayBuffer>

const open = 0
const settlingAtHome = 1
const settlingAway = 2
const settled = 3

/** Whether a worker stopped halfway through settling, so that nobody can tell if the checkpoint was counted. */
export const isHalfSettled = (status: Status): boolean => Atomics.load(status, 0) === settlingAway

export const isSettled = (status: Status): boolean => Atomics.load(status, 0) === settled

export class SharedTickets {
  readonly #entries = new Map<Ticket<never>, { readonly status: Status; readonly settling: number }>()
  #sweepAt = 64

  has(ticket: Ticket<never>): boolean {
    return this.#entries.has(ticket)
  }

  isSettled(ticket: Ticket<never>): boolean {
    const entry = this.#entries.get(ticket)
    return entry !== undefined && Atomics.load(entry.status, 0) !== open
  }

  share(ticket: Ticket<never>): Status {
    if (this.#entries.size >= this.#sweepAt) this.#sweep()
    const status = this.#entries.get(ticket)?.status ?? new Int32Array(new SharedArrayBuffer(4))
    if (ticket.custody === "closed") status[0] = settled
    else if (!this.has(ticket)) this.#entries.set(ticket, { status, settling: settlingAtHome })
    return status
  }

  adopt(ticket: Ticket<never>, status: Status): void {
    this.#entries.set(ticket, { status, settling: settlingAway })
  }

  /** Runs `count` if this thread is first. `undefined` for a ticket that was never shared. */
  settle(ticket: Ticket<never>, count: () => void): boolean | undefined {
    const entry = this.#entries.get(ticket)
    if (entry === undefined) return undefined
    this.#entries.delete(ticket)
    if (Atomics.compareExchange(entry.status, 0, open, entry.settling) !== open) return false
    count()
    Atomics.store(entry.status, 0, settled)
    return true
  }

  /** Nobody tells this thread when another settles a ticket, so it looks whenever their number has doubled. */
  #sweep(): void {
    for (const ticket of this.#entries.keys()) {
      if (!this.isSettled(ticket)) continue
      this.#entries.delete(ticket)
      ticket.close()
    }
    this.#sweepAt = Math.max(64, 2 * this.#entries.size)
  }
}
