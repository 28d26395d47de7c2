/**
 * When a checkpoint was taken.
 *
 * Reading the system clock is a quarter of the cost of a `track`. So, like Node's timers, a burst of checkpoints within
 * one turn of the event loop shares a reading. Any other clock, such as a `TestClock`, is read every time.
 */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"

export const systemClock: Clock.Clock = Context.get(Context.empty(), Clock.Clock)

/** How many checkpoints can share one reading of the system clock. */
const burst = 16

/** `stamp` returns offsets from this time, because V8 stores a small integer without allocating. */
const origin = Date.now()

let sharedReading = 0
let usesLeft = 0
let isExpiryScheduled = false

const expireSharedReading = (): void => {
  usesLeft = 0
  isExpiryScheduled = false
}

const read = (clock: Clock.Clock): number => {
  const offset = clock.currentTimeMillisUnsafe() - origin
  // The same number, but V8 knows that the result of `| 0` is a small integer.
  const asInteger = offset | 0
  return asInteger === offset ? asInteger : offset
}

/** The present time, in the form that `millisSince` takes. */
export const stamp = (clock: Clock.Clock): number => {
  if (clock !== systemClock) return read(clock)
  if (usesLeft === 0) {
    sharedReading = read(clock)
    usesLeft = burst
    if (!isExpiryScheduled) void Promise.resolve().then(expireSharedReading)
    isExpiryScheduled = true
  }
  usesLeft--
  return sharedReading
}

export const millisSince = (since: number, clock: Clock.Clock): number => Math.max(0, read(clock) - since)
