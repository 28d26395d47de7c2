/**
 * What all deliveries to one store share, and what they can learn from each other.
 *
 * A request that gets no answer may merely be in a queue, in this process or in the store. While earlier requests are
 * being answered, the queue is moving. Such time counts neither as silence nor as an outage, so overload causes no
 * second copies.
 */
import type * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"

const shortestSilenceMillis = 2000
/** Each tick multiplies `#slowestMillis` by this, so that one slow answer is forgotten within some seconds. */
const slownessDecay = 0.95
/** A tick that comes late by more than this shows that the process itself was stalled. */
const stallMillis = 100

/** What has happened since the previous tick. Times are from `performance.now`. */
export interface Tick {
  readonly now: number
  /** For how long this process was stalled, and could not have read an answer. */
  readonly stalledMillis: number
  /** When the oldest command that was answered had been sent. `Infinity` if none was answered. */
  readonly answeredCommandSentAt: number
  /** When the oldest delivery that got its reply had started. `Infinity` if none did. */
  readonly repliedDeliveryStartedAt: number
}

/** A delivery that is under way, as its link sees it. */
export interface Watched {
  readonly startedAt: number
  onTick(tick: Tick): void
  onClose(): void
}

export type RunFork = <A, E>(effect: Effect.Effect<A, E>) => Fiber.Fiber<A, E>

export class Link {
  readonly outageMillis: number
  /** Starts a fiber with the services of the store's layer. */
  readonly runFork: RunFork
  /** The store's clock less this machine's, as of the latest reply. */
  clockOffset = 0
  /** Oldest first. */
  readonly #deliveries = new Set<Watched>()
  #answeredCommandSentAt = Infinity
  #repliedDeliveryStartedAt = Infinity
  /** How long the slowest of the recent answers took. */
  #slowestMillis = 0
  #tickedAt = performance.now()

  constructor(outageMillis: number, runFork: RunFork) {
    this.outageMillis = outageMillis
    this.runFork = runFork
  }

  /** How long the first copy of a request may go unanswered. A store that has lately been slow gets longer. */
  get silenceMillis(): number {
    // Slowness raises the wait to at most a quarter of `outageMillis`, so that there is time for further copies.
    return Math.max(shortestSilenceMillis, Math.min(2 * this.#slowestMillis, this.outageMillis / 4))
  }

  /** When the oldest delivery that is under way started. `Infinity` if there is none. */
  get waitingSince(): number {
    const [oldest] = this.#deliveries
    return oldest?.startedAt ?? Infinity
  }

  watch(delivery: Watched): void {
    this.#deliveries.add(delivery)
  }

  unwatch(delivery: Watched): void {
    this.#deliveries.delete(delivery)
  }

  /** `silentMillis` is how long the command had waited with nothing ahead of it. */
  recordAnswer(sentAt: number, silentMillis: number): void {
    this.#answeredCommandSentAt = Math.min(this.#answeredCommandSentAt, sentAt)
    this.#slowestMillis = Math.max(this.#slowestMillis, silentMillis)
  }

  recordReply({ startedAt }: Watched): void {
    this.#repliedDeliveryStartedAt = Math.min(this.#repliedDeliveryStartedAt, startedAt)
  }

  /** The client's one timer calls this every `intervalMillis`, which saves a timer for each request. */
  tick(intervalMillis: number): void {
    const now = performance.now()
    const lateMillis = now - this.#tickedAt - intervalMillis
    const tick: Tick = {
      now,
      stalledMillis: lateMillis > stallMillis ? lateMillis : 0,
      answeredCommandSentAt: this.#answeredCommandSentAt,
      repliedDeliveryStartedAt: this.#repliedDeliveryStartedAt
    }
    this.#tickedAt = now
    this.#answeredCommandSentAt = Infinity
    this.#repliedDeliveryStartedAt = Infinity
    this.#slowestMillis *= slownessDecay
    for (const delivery of Array.from(this.#deliveries)) delivery.onTick(tick)
  }

  close(): void {
    for (const delivery of Array.from(this.#deliveries)) delivery.onClose()
  }
}
