/**
 * How a `WaitGroup` reports a failure once to each handle.
 *
 * The tally clears a failure when a waiter has received it, which lets the group be used again. A cleared failure is
 * still kept for the other handles until work is added. So each handle remembers the latest failure that it was given,
 * and is owed the kept failures that have higher numbers.
 */
import * as Effect from "effect/Effect"
import type { Counting, State, Waitable } from "../../Primitive.ts"
import { stateOf } from "../rules/rules.ts"
import { hasStandingFailure, seenSince } from "../rules/tally.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import { isWaiter, type WaitFailure, type Waiting } from "../core/backend.ts"
import type { Handle } from "../core/handle.ts"
import { failWith, originOf } from "../core/outcome.ts"
import { printed } from "./members.ts"
import { afterFirstSteps, waitable } from "./waiting.ts"

type Reporting<E> = Waitable<void, E> & Pick<Counting<never, E>, "snapshot" | "tryWait">

type Outcome<E> = Effect.Effect<void, WaitFailure | E>

/** The members that replace those of `common` in a `WaitGroup`. */
export const reportingOnce = <E>(handle: Handle<void, E>, common: Counting<never, E>): Reporting<E> => {
  const { backend, config } = handle
  /** The number of the latest failure that a waiter on this handle has received, and the error that reported it. */
  let givenUpTo = 0
  let givenError: WaitFailure | undefined

  /** Whether another handle has cleared a failure that is still kept, and that this handle has not been given. */
  const isOwed = (): boolean => Math.max(givenUpTo, backend.tally.kept) < backend.tally.cleared
  const state = (): State => stateOf(seenSince(backend.tally, givenUpTo), config)

  const failIfOwed: Outcome<E> = Effect.suspend(() => {
    if (!isOwed()) return Effect.void
    return Effect.flatMap(backend.report(givenUpTo), (report) =>
      hasStandingFailure(report.tally) ? failWith(backend, report) : Effect.void
    )
  })

  /** Neither a success nor a later failure may hide a failure that this handle is owed. */
  const withOwedFailures = (outcome: Outcome<E>): Outcome<E> =>
    Effect.matchEffect(outcome, {
      onSuccess: () => failIfOwed,
      onFailure: (error) => {
        const reportsFailures = originOf(error)?.upTo !== undefined
        return reportsFailures ? Effect.andThen(failIfOwed, Effect.fail(error)) : Effect.fail(error)
      }
    })

  const enter = (fiber: AnyFiber): Waiting<void, E> => {
    const waiting = backend.enter(fiber)
    if (!isWaiter(waiting)) return withOwedFailures(waiting)
    // Under "failFast", an owed failure does not wait for the count to reach zero.
    const failFast = config.onFailure === "failFast" ? Effect.andThen(backend.read(), failIfOwed) : Effect.void
    return {
      outcome: Effect.andThen(failFast, withOwedFailures(waiting.outcome)),
      leave: (cause) => waiting.leave(cause)
    }
  }

  /**
   * The last step of a wait that failed: records that this handle was given the error's failures, and clears them in
   * the tally. It does not await a store's answer, so no interruption can come between clearing the failures and the
   * waiter receiving the error.
   */
  const markAsGiven = (error: unknown): Effect.Effect<void> => {
    const upTo = originOf(error)?.upTo
    if (upTo === undefined) return Effect.void
    if (upTo > givenUpTo) {
      givenUpTo = upTo
      givenError = error as WaitFailure
    }
    void backend.apply("clearFailures", upTo)
    return Effect.void
  }

  /** `pick` chooses between `wait` and `waitFor`. */
  const reportingWait = <E2>(pick: (waits: Waitable<void, E>) => Effect.Effect<void, E2>): Effect.Effect<void, E2> =>
    Effect.suspend(() => {
      const givenBefore = givenUpTo
      const waits = waitable<void, E>(handle, (fiber) => {
        // Another waiter can receive and clear a failure during the pause of `afterFirstSteps`. This wait then fails
        // with the same error.
        if (givenUpTo > givenBefore && givenError !== undefined) return Effect.fail(givenError)
        return enter(fiber)
      })
      return Effect.tapError(pick(afterFirstSteps(waits)), markAsGiven)
    })

  return {
    ...printed(handle, state),
    wait: reportingWait(({ wait }) => wait),
    waitFor: (duration) => reportingWait(({ waitFor }) => waitFor(duration)),
    snapshot: Effect.map(common.snapshot, (snapshot) => (isOwed() ? { ...snapshot, state: state() } : snapshot)),
    tryWait: Effect.tap(common.tryWait, () => (state() === "failed" ? failIfOwed : Effect.void))
  }
}
