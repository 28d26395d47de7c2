import { type Clock, Duration, Effect } from "effect"

/** Longer than any time in a program, and shorter than the library's own timers, which therefore never fire. */
const longestMillis = 100

/** A virtual clock. Unlike `TestClock`, it can say that no timer is left, which is how a run knows it is over. */
export const virtualClock = () => {
  const timers = new Set<{ readonly at: number; readonly ring: () => void }>()
  let now = 0
  const nanos = () => BigInt(Math.round(now * 1e6))
  const clock: Clock.Clock = {
    currentTimeMillisUnsafe: () => now,
    currentTimeNanosUnsafe: nanos,
    monotonicTimeNanosUnsafe: nanos,
    currentTimeMillis: Effect.sync(() => now),
    currentTimeNanos: Effect.sync(nanos),
    monotonicTimeNanos: Effect.sync(nanos),
    sleep: (duration) =>
      Effect.callback((resume) => {
        const millis = Duration.toMillis(duration)
        const timer = { at: now + millis, ring: () => resume(Effect.void) }
        if (millis <= longestMillis) timers.add(timer)
        return Effect.sync(() => timers.delete(timer))
      })
  }
  /** Fires the earliest timers. `false` if there were none. */
  const advance = () => {
    if (timers.size === 0) return false
    now = Math.min(...Array.from(timers, ({ at }) => at))
    for (const timer of Array.from(timers)) if (timer.at <= now && timers.delete(timer)) timer.ring()
    return true
  }
  return { clock, advance }
}
