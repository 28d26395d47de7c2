/** Whether a session should ask the store for news although it has no call to send. */
export class Polling {
  #isWanted = false
  #hasLateHint = false
  #askedAt = performance.now()

  /** Asks for a poll, as soon as no request is under way. */
  want(): void {
    this.#isWanted = true
  }

  /**
   * Keeps a hint that came during a request, while the session was not interested. That request may be what makes the
   * session interested, and the store may have answered it before the change that the hint is about.
   */
  keepHint(): void {
    this.#hasLateHint = true
  }

  /** Every request is a poll too. */
  onRequest(now: number): void {
    this.#isWanted = false
    this.#hasLateHint = false
    this.#askedAt = now
  }

  /**
   * Counts the interval from the reply and not from the request, so that a slow store is polled less often. Only a
   * session that has no lease to renew in time may do so.
   */
  countFromReply(now: number): void {
    this.#askedAt = now
  }

  isWanted(isInterested: boolean): boolean {
    return this.#isWanted || (this.#hasLateHint && isInterested)
  }

  isOverdue(now: number, intervalMillis: number): boolean {
    return now - this.#askedAt >= intervalMillis
  }
}
