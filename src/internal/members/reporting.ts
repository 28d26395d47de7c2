/**
 * How a `WaitGroup` reports a failure once to each handle.
 *
 * The tally drops a failure when a waiter has received it, which lets the group be used again. It keeps it for the
 * other handles until work is added, and each handle remembers the latest one that it was given.
 */
import * as Effect from "effect/Effect"
import type { Counting, State, Waitable } from "../../Primitive.ts"
import { stateOf } from "../rules/rules.ts"
import { seenSince } from "../rules/tally.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import type { WaitFailure, Waiting } from "../core/backend.ts"
import type { Handle } from "../core/handle.ts"
import { failWith, raised } from "../core/outcome.ts"
import { printed } from "./members.ts"
import { afterFirstSteps, waitable } from "./waiting.ts"

type Reporting<E> = Waitable<void, E> & Pick<Counting<never, E>, "snapshot" | "tryWait">

export const reportingOnce = <E>(handle: Handle<void, E>, shared: Counting<never, E>): Reporting<E> => {
  const { backend, config } = handle
  let given = 0
  let latest: WaitFailure | undefined
  const isOwed = (): boolean => Math.max(given, backend.tally.kept) < backend.tally.cleared
  const state = (): State => stateOf(seenSince(backend.tally, given), config)

  const failIfOwed: Effect.Effect<void, WaitFailure | E> = Effect.suspend(() =>
    isOwed()
      ? Effect.flatMap(backend.report(given), (report) =>
          report.tally.failed > report.tally.cleared ? failWith(backend, report) : Effect.void
        )
      : Effect.void
  )
  /** A later failure must not hide an earlier one that this handle has not had. */
  const checked = (outcome: Effect.Effect<void, WaitFailure | E>): Effect.Effect<void, WaitFailure | E> =>
    Effect.matchEffect(outcome, {
      onSuccess: () => failIfOwed,
      onFailure: (error) =>
        Effect.andThen(raised.get(error as object)?.upTo ? failIfOwed : Effect.void, Effect.fail(error))
    })
  const enter = (fiber: AnyFiber): Waiting<void, E> => {
    const begun = backend.enter(fiber)
    if (!("leave" in begun)) return checked(begun)
    const atOnce = config.onFailure === "failFast" ? Effect.andThen(backend.read(), failIfOwed) : Effect.void
    return { outcome: Effect.andThen(atOnce, checked(begun.outcome)), leave: (cause) => begun.leave(cause) }
  }

  const waiting = <E2>(
    wait: (self: Waitable<void, E>) => Effect.Effect<void, E2>
  ): Effect.Effect<void, E2 | WaitFailure> =>
    Effect.suspend(() => {
      const before = given
      // A failure that another waiter received during this one's pause is this one's too.
      const self = waitable<void, E>(handle, (fiber) => (given > before ? Effect.fail(latest!) : enter(fiber)))
      // The wait's very last step. It awaits no store, so nothing can come between it and the waiter.
      return Effect.tapError(wait(afterFirstSteps(self)), (error) => {
        const upTo = raised.get(error as object)?.upTo
        if (upTo === undefined) return Effect.void
        if (upTo > given) [given, latest] = [upTo, error as WaitFailure]
        void backend.apply("clearFailures", upTo)
        return Effect.void
      })
    })

  return {
    ...printed(handle, state),
    wait: waiting(({ wait }) => wait),
    waitFor: (duration) => waiting(({ waitFor }) => waitFor(duration)),
    snapshot: Effect.map(shared.snapshot, (snapshot) => (isOwed() ? { ...snapshot, state: state() } : snapshot)),
    tryWait: Effect.tap(shared.tryWait, () => (state() === "failed" ? failIfOwed : Effect.void))
  }
}
