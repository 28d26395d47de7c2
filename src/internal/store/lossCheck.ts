/**
 * Lets a session notice that the store has lost a change which it had acknowledged, as a failover can.
 *
 * Every request tells the store what the session has `Seen`, and the store answers `"lost"` if it lacks any of that.
 * Only the session that wrote can tell, so it goes on asking for a while after its latest write.
 */
import type { Client } from "./client.ts"
import { nothingSeen, type Results, type Seen } from "./protocol.ts"

/** The store remembers a request for `memoryMillis`. A session relies on this share, to allow for drifting clocks. */
const reliedShare = 0.9

export class LossCheck {
  readonly #client: Client
  #seen: Seen = nothingSeen
  /** When the latest request that wrote was sent. */
  #writtenAt = -Infinity

  constructor(client: Client) {
    this.#client = client
  }

  get seen(): Seen {
    return this.#seen
  }

  recordRead({ version }: Results): void {
    this.#seen = { ...this.#seen, version }
  }

  recordWrite({ now, version }: Results, sequence: number, sentAt: number): void {
    // The reply can be to a later copy of the request, so the store's memory is counted from when the first was sent.
    const sentAtByStore = now - (performance.now() - sentAt)
    const rememberedUntil = Math.floor(sentAtByStore + reliedShare * this.#client.memoryMillis)
    this.#seen = { version, sequence, rememberedUntil }
    this.#writtenAt = sentAt
  }

  /** The state is gone, so there is nothing left to check. */
  stop(): void {
    this.#writtenAt = -Infinity
  }

  isChecking(now: number): boolean {
    return now - this.#writtenAt < this.#client.memoryMillis / 2
  }

  /** The time between two checks. It grows with the age of the write, since an old write is seldom lost. */
  intervalMillis(now: number): number {
    if (!this.isChecking(now)) return Infinity
    return Math.max(this.#client.pollMillis, (now - this.#writtenAt) / 3)
  }
}
