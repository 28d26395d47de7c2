/**
 * When a checkpoint was taken.
 *
 * Reading the system clock is a quarter of the cost of a `track`. So, like Node's timers, a burst of checkpoints within
 * one turn of the event loop shares a reading. Any other clock, such as a `TestClock`, is read every time.
 */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"

const burst = 16
export const systemClock: Clock.Clock = Context.get(Context.empty(), Clock.Clock)

/** Stamps are offsets from this time, because V8 stores a small integer without allocating. */
const origin = Date.now()

let shared = 0
let usesLeft = 0
let expiring = false

const expire = (): void => {
  usesLeft = 0
  expiring = false
}

const read = (clock: Clock.Clock): number => {
  const offset = clock.currentTimeMillisUnsafe() - origin
  return (offset | 0) === offset ? offset | 0 : offset
}

export const stamp = (clock: Clock.Clock): number => {
  if (clock !== systemClock) return read(clock)
  if (usesLeft-- > 0) return shared
  if (!expiring) void Promise.resolve().then(expire)
  expiring = true
  usesLeft = burst - 1
  return (shared = read(clock))
}

export const millisSince = (since: number, clock: Clock.Clock): number => Math.max(0, read(clock) - since)
