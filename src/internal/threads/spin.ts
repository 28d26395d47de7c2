/**
 * Parking and waking a thread costs far more than a round of a barrier whose parties are nearly in step. So a party
 * first spins, briefly. Each spin that finds nothing doubles the number of waits that skip it, which is what happens
 * when the others are slow, or have no core to run on.
 */
import type { SharedState } from "./sharedState.ts"

const spinMillis = 0.05
const mostSkips = 1024
const loadsPerClockReading = 32

const cores =
  (globalThis as { navigator?: { hardwareConcurrency?: number } }).navigator?.hardwareConcurrency ?? Infinity

export class Spinner {
  #penalty = 0
  #skips = 0

  /** `true` if the state was signalled since `signals` was read. */
  spin(shared: SharedState, signals: number, parties: number): boolean {
    if (parties > cores || this.#skips-- > 0) return false
    const deadline = performance.now() + spinMillis
    do {
      for (let i = 0; i < loadsPerClockReading; i++) {
        if (shared.signals === signals) continue
        this.#penalty >>= 1
        this.#skips = 0
        return true
      }
    } while (performance.now() < deadline)
    this.#skips = this.#penalty
    this.#penalty = Math.min(mostSkips, this.#penalty * 2 + 1)
    return false
  }
}
