/**
 * Putting a thread to sleep and waking it costs far more than a round of a barrier whose parties are nearly in step. So
 * a party first spins: it polls for a signal, briefly. That is wasted when the others are slow or have no core to run
 * on, so each spin that finds nothing doubles the number of waits that go without one.
 */
import type { SharedState } from "./sharedState.ts"

const spinMillis = 0.05
/** The most waits in a row that go without a spin. */
const mostSkips = 1024
/** Reading the clock costs more than a poll. */
const pollsPerClockReading = 32

// Node 20 has no `navigator`.
const runtime: { readonly navigator?: { readonly hardwareConcurrency?: number } } = globalThis
const cores = runtime.navigator?.hardwareConcurrency ?? Infinity

const pollForSignal = (shared: SharedState, signalsBefore: number): boolean => {
  const deadline = performance.now() + spinMillis
  do {
    for (let poll = 0; poll < pollsPerClockReading; poll++) {
      if (shared.signals !== signalsBefore) return true
    }
  } while (performance.now() < deadline)
  return false
}

export class Spinner {
  /** How many more waits go without a spin. */
  #skipsLeft = 0
  /** What `#skipsLeft` becomes if the next spin finds nothing. */
  #skipsAfterMiss = 0

  /** Returns `true` if it saw `shared.signals` move on from `signalsBefore`. */
  spin(shared: SharedState, signalsBefore: number, parties: number): boolean {
    // With more parties than cores, a spinning thread takes a core from a party that has yet to arrive.
    if (parties > cores) return false
    if (this.#skipsLeft > 0) {
      this.#skipsLeft--
      return false
    }
    if (pollForSignal(shared, signalsBefore)) {
      this.#skipsAfterMiss = Math.floor(this.#skipsAfterMiss / 2)
      return true
    }
    this.#skipsLeft = this.#skipsAfterMiss
    this.#skipsAfterMiss = Math.min(mostSkips, this.#skipsAfterMiss * 2 + 1)
    return false
  }
}
