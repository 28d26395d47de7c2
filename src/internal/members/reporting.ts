/**
 * How a `WaitGroup` reports a failure once to each handle.
 *
 * The tally drops a failure when a waiter has received it, which lets the group be used again. It keeps it for the
 * other handles until work is added, and each handle remembers the latest one that it was given.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { Counting, State, Waitable } from "../../Primitive.ts"
import type { Core, Entry, WaitFailure } from "../core/core.ts"
import { failWith, reportsUpTo } from "../core/outcome.ts"
import type { AnyFiber } from "../core/step.ts"
import { clearFailures } from "../rules/changes.ts"
import { seenSince, stateOf } from "../rules/tally.ts"
import { printed } from "./members.ts"
import { afterFirstSteps, waitable } from "./waiting.ts"

type Reporting<E> = Waitable<void, E> & Pick<Counting<never, E>, "snapshot" | "tryWait">

export const reportingOnce = <E>(core: Core<void, E>, shared: Counting<never, E>): Reporting<E> => {
  let given = 0
  const isOwed = (): boolean => Math.max(given, core.tally.kept) < core.tally.cleared
  const state = (): State => stateOf(seenSince(core.tally, given), core.config)

  const failIfOwed: Effect.Effect<void, WaitFailure | E> = Effect.suspend(() =>
    isOwed()
      ? Effect.flatMap(core.report(given), (report) =>
          report.tally.failed > report.tally.cleared ? failWith(core, report) : Effect.void
        )
      : Effect.void
  )
  const checked = (outcome: Effect.Effect<void, WaitFailure | E>): Effect.Effect<void, WaitFailure | E> => {
    const atTheEnd = Effect.andThen(outcome, failIfOwed)
    return core.config.onFailure === "failFast"
      ? Effect.andThen(Effect.andThen(core.read(), failIfOwed), atTheEnd)
      : atTheEnd
  }
  const enter = (fiber: AnyFiber): Entry<void, E> => {
    const entry = core.enter(fiber)
    if (!("leave" in entry)) return Effect.andThen(entry, failIfOwed)
    return { outcome: checked(entry.outcome), leave: (cause) => entry.leave(cause) }
  }

  /** The wait's very last step. It awaits no store, so nothing can come between it and the waiter. */
  const received = <E2>(wait: Effect.Effect<void, E2>): Effect.Effect<void, E2> =>
    Effect.catchCause(wait, (cause) => {
      const upTo = reportsUpTo.get(Cause.squash(cause) as object)
      if (upTo !== undefined) {
        given = Math.max(given, upTo)
        void core.apply(clearFailures, upTo)
      }
      return Effect.failCause(cause)
    })

  const { wait, waitFor } = afterFirstSteps(core, waitable(core, enter))
  return {
    ...printed(core, state),
    wait: received(wait),
    waitFor: (duration) => received(waitFor(duration)),
    snapshot: Effect.map(shared.snapshot, (snapshot) => (isOwed() ? { ...snapshot, state: state() } : snapshot)),
    tryWait: Effect.tap(shared.tryWait, () => (state() === "failed" ? failIfOwed : Effect.void))
  }
}
