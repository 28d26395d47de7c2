/** Suspends until a tally passes a test, without counting as a waiter. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { Tally } from "../rules/tally.ts"
import { Gate, type Waiter } from "../core/gate.ts"
import type { Blocking, Handle } from "../core/handle.ts"

/**
 * All the fibers that run the effect share one observer, so a change costs the same however many they are. `blocks`
 * says which changes of other threads and processes can make `test` pass.
 */
export const until = <E>(
  handle: Handle<unknown, E>,
  test: (tally: Tally) => boolean,
  blocks: Blocking = "on announced changes"
): Effect.Effect<void, E> => {
  const { backend } = handle
  const gate = new Gate<void, E>()
  let fibers = 0
  let stopWatching: (() => void) | undefined

  const changed = (): void => {
    if (test(backend.tally)) gate.open(Effect.void)
  }
  const lost = (error: E): void => gate.open(Effect.fail(error))

  const enter = Effect.withFiber((fiber) => {
    fibers++
    if (fibers === 1) stopWatching = handle.watch({ blocks, changed, lost })
    return Effect.succeed(gate.add(fiber))
  })
  const suspend = ({ outcome }: Waiter<void, E>): Effect.Effect<void, E> => {
    const readThenSuspend = Effect.flatMap(backend.read(), (tally) => (test(tally) ? Effect.void : outcome))
    // The gate can open while `backend.read` still awaits a slow store, so on a store the two race.
    return backend.remote ? Effect.raceFirst(outcome, readThenSuspend) : readThenSuspend
  }
  const leave = (waiter: Waiter<void, E>): Effect.Effect<void> =>
    Effect.sync(() => {
      void waiter.leave(Cause.empty)
      fibers--
      if (fibers === 0) stopWatching?.()
    })
  return Effect.acquireUseRelease(enter, suspend, leave)
}
