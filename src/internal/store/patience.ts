/** Time limits for uninterruptible waits on the store, so that an interrupted fiber does not wait out an outage. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import { type Client, onSystemClock, promptMillis } from "./client.ts"
import type { Session } from "./session.ts"
import { storeError } from "./storeErrors.ts"

/** For each client, the start time of the latest `awaitBriefly` that got no answer in time. */
const vainWaits = new WeakMap<Client, number>()

/** Whether the store still owes a reply that was already waited for in vain. */
const isKnownToBeLate = (client: Client): boolean => {
  const beganAt = vainWaits.get(client)
  // A request is sent just after the wait for its reply begins, so the comparison allows for some delay.
  return beganAt !== undefined && client.link.waitingSince < beganAt + promptMillis / 2
}

/**
 * Awaits the answer to a call that has been submitted, for a second. The request goes on whatever happens here. A store
 * that is known to be late gets no time, or a scope with a hundred checkpoints would take a hundred seconds to close.
 */
export const awaitBriefly = <A, E, B, E2>(
  client: Client,
  answer: Effect.Effect<A, E>,
  orElse: () => Effect.Effect<B, E2>
): Effect.Effect<A | B, E | E2> =>
  Effect.suspend(() => {
    if (isKnownToBeLate(client)) return orElse()
    const beganAt = performance.now()
    const giveUp = (): Effect.Effect<B, E2> => {
      vainWaits.set(client, beganAt)
      return orElse()
    }
    return onSystemClock(Effect.timeoutOrElse(answer, { duration: promptMillis, orElse: giveUp }))
  })

/** `awaitBriefly`, for a caller that goes on in the same way whatever the store says. */
export const tellBriefly = (client: Client, answer: Effect.Effect<unknown, StoreError>): Effect.Effect<void> =>
  awaitBriefly(client, Effect.ignore(answer), () => Effect.void)

/**
 * Awaits the answer to a call that has been submitted. An interruptible caller is interrupted as usual. An
 * uninterruptible caller waits only briefly once it has been interrupted, and then fails with `OutcomeUnknown`. Just
 * before that failure, `undo` gets the interruption, and must give back whatever the store grants later.
 */
export const awaitUnlessInterrupted = <A>(
  { client, target }: Session,
  answer: Effect.Effect<A, StoreError>,
  undo?: (interruption: Cause.Cause<unknown>) => void
): Effect.Effect<A, StoreError> => {
  if (client.isInProcess) return answer
  // Effect skips this handler in a fiber that was interruptible to begin with.
  return Effect.catchCause(Effect.interruptible(answer), (cause) => {
    if (!Cause.hasInterrupts(cause)) return Effect.failCause(cause)
    return awaitBriefly(client, answer, () => {
      undo?.(cause)
      return storeError("OutcomeUnknown", target.title, "the caller was interrupted before the store had answered")
    })
  })
}

/** For an answer that its caller has ceased to await: runs `use` in the background if that answer ever comes. */
export const whenAnswered = <A>(
  { link }: Client,
  answer: Effect.Effect<A, StoreError>,
  use: (late: A) => Effect.Effect<unknown, StoreError>
): void => {
  link.runFork(Effect.ignore(Effect.flatMap(answer, use)))
}
