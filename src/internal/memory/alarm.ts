/** A timer on a given `Clock`, which is seldom replaced however often its time is put off. */
import type * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"

export class Alarm {
  readonly #clock: Clock.Clock
  readonly #onRing: () => void
  #pending: { readonly time: number; readonly fiber: Fiber.Fiber<void> } | undefined

  constructor(clock: Clock.Clock, onRing: () => void) {
    this.#clock = clock
    this.#onRing = onRing
  }

  /** An alarm that is set for an earlier time stays as it is. So `onRing` may come early, and must then set it again. */
  ringBy(time: number): void {
    if (this.#pending !== undefined && this.#pending.time <= time) return
    this.stop()
    const millis = Math.max(0, time - this.#clock.currentTimeMillisUnsafe())
    const ring = Effect.sync(() => {
      this.#pending = undefined
      this.#onRing()
    })
    // A sleep of no time may end at once. The yield keeps `onRing` from running inside this call.
    const ringing = this.#clock
      .sleep(Duration.millis(millis))
      .pipe(Effect.andThen(Effect.yieldNow), Effect.andThen(ring))
    this.#pending = { time, fiber: Effect.runFork(ringing) }
  }

  stop(): void {
    this.#pending?.fiber.interruptUnsafe()
    this.#pending = undefined
  }
}
