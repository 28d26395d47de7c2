/** What a process has seen of one instance, through any of its sessions. A history outlives the sessions. See `lossCheck.ts`. */

/** How many instances a client remembers. Beyond that the client forgets the one whose latest session is oldest. */
const historyLimit = 10_000

export class History {
  /** The highest `version` of any reply. */
  version = 0
  /** The `version` of the reply to the latest write that a session of the process stays to check. */
  writtenVersion = 0
  /** Whether any reply has shown the instance ended. */
  hasSeenEnd = false
  /** Whether the store has ended the instance without changes that this process had seen. No wait here may succeed. */
  hasEndedWithoutChanges = false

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
