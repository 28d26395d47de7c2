/**
 * What a process has seen of one instance, through any of its sessions. A history outlives the sessions. See
 * `lossCheck.ts`.
 */

/** How many instances a client remembers. Beyond that, it forgets the history that was asked for longest ago. */
const historyLimit = 10_000

export class History {
  /** The highest `version` of any reply. */
  version = 0
  /**
   * After some writes, a session stays active to check that the store keeps the write (see a role's `staysToCheck`).
   * This is the `version` of the process's latest such write.
   */
  writtenVersion = 0
  /** Whether any reply has shown the instance ended. */
  hasSeenEnd = false
  /** Whether the instance has ended in a store that lost changes which this process had seen. No wait may succeed. */
  hasEndedWithoutChanges = false

  /**
   * Adds what a session saw before it knew its instance. `hasEndedWithoutChanges` needs no merging: until then the
   * session's requests present nothing, so the store reports no loss to it.
   */
  include(other: History): void {
    this.version = Math.max(this.version, other.version)
    this.writtenVersion = Math.max(this.writtenVersion, other.writtenVersion)
    this.hasSeenEnd ||= other.hasSeenEnd
  }
}

export class Histories {
  /** The most recently used come last. */
  readonly #byInstance = new Map<string, History>()

  of(instance: string): History {
    const history = this.#byInstance.get(instance) ?? new History()
    this.#byInstance.delete(instance)
    this.#byInstance.set(instance, history)
    if (this.#byInstance.size > historyLimit) {
      const [oldest = ""] = this.#byInstance.keys()
      this.#byInstance.delete(oldest)
    }
    return history
  }
}
