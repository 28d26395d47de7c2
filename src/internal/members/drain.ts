/**
 * A `ShutdownBarrier`'s `drain`, `draining` and `isDraining`.
 *
 * Work that runs under one of the barrier's checkpoints can call `drain`. That checkpoint cannot settle before the
 * drain returns, so it is *blocked*: the drain neither waits for it, nor stops it, nor lists it as abandoned.
 */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Pending } from "../../Checkpoint.ts"
import type { Counting } from "../../Primitive.ts"
import { isWaiting } from "../rules/rules.ts"
import { hasStandingFailure, listLimit, type Tally } from "../rules/tally.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import { after } from "../core/syncOrEffect.ts"
import type { PendingWork, WaitFailure } from "../core/backend.ts"
import type { Handle } from "../core/handle.ts"
import { callerOf, findUnder, Innermost } from "../core/nesting.ts"
import { isFork, type OpenCheckpoint } from "../core/openCheckpoints.ts"
import { failWith } from "../core/outcome.ts"
import { markSpared } from "../core/status.ts"
import { logFailures, stopForks } from "./stopping.ts"
import { until } from "./until.ts"

interface Drained {
  readonly abandoned: ReadonlyArray<Pending>
}

const clean: Drained = { abandoned: [] }

interface Drains<E> {
  readonly draining: Effect.Effect<void, E>
  readonly isDraining: Effect.Effect<boolean, E>
  readonly drain: (graceMillis: number, fiber: AnyFiber) => Effect.Effect<Drained, WaitFailure | E>
}

/** The barrier's checkpoints whose work is the fiber itself. A fiber that such work has forked blocks nothing. */
const checkpointsRunBy = ({ backend }: Handle<void, unknown>, fiber: AnyFiber): Array<OpenCheckpoint> => {
  const checkpoints: Array<OpenCheckpoint> = []
  let nesting = findUnder(backend, fiber.getRef(Innermost))
  while (nesting !== undefined) {
    if (nesting.fiber === callerOf(fiber)) checkpoints.push(nesting.checkpoint)
    nesting = findUnder(backend, nesting.outer)
  }
  return checkpoints
}

/** What was open when the grace period ended, apart from the blocked checkpoints. */
const listAbandoned = (
  { backend }: Handle<void, unknown>,
  { pending, tally }: PendingWork,
  blocked: ReadonlyArray<OpenCheckpoint>
): Array<Pending> => {
  const abandoned = Array.from(pending)
  if (!backend.remote) {
    // Other threads' checkpoints are known only by their number.
    while (abandoned.length < Math.min(tally.open, listLimit)) abandoned.push({ label: undefined, age: Duration.zero })
  }
  for (const checkpoint of blocked) {
    const index = abandoned.findIndex(({ label }) => label === checkpoint.label)
    if (index >= 0) abandoned.splice(index, 1)
  }
  return abandoned
}

export const makeDrains = <E>(handle: Handle<void, E>, { cancel, wait }: Counting<unknown, E>): Drains<E> => {
  const { backend, checkpoints, config } = handle
  const blocked = new Set<OpenCheckpoint>()
  /** Whether a drain has begun on this handle. A store's tally shows that only later. */
  let hasBegun = false
  /** The result of the drain whose grace period ended, which later drains repeat. */
  let expired: Drained | undefined

  const showsDrain = (tally: Tally): boolean => hasBegun || tally.draining > 0 || !isWaiting(tally, config)
  const untilDraining = until(handle, showsDrain)

  const onlyBlockedRemain = (tally: Tally): boolean => !isWaiting(tally, config) || tally.count <= blocked.size
  const untilOnlyBlockedRemain = until(handle, onlyBlockedRemain, "on every change")

  /** What `wait` is to a drain from outside: ends as `wait` would, if the blocked checkpoints were not there. */
  const waitForOthers = Effect.flatMap(Effect.andThen(untilOnlyBlockedRemain, backend.report()), (report) => {
    if (!isWaiting(report.tally, config)) return wait
    return hasStandingFailure(report.tally) ? failWith(backend, report) : Effect.void
  })

  /** A store that fails or does not answer must not keep local forks running, or the drain from returning. */
  const askOr = <A>(asking: Effect.Effect<A, E>, otherwise: A): Effect.Effect<A> => {
    const answer = Effect.orElseSucceed(asking, () => otherwise)
    return handle.promptly(answer, otherwise)
  }

  /** The grace period has ended: lists what is open, cancels the barrier, and stops the forks. */
  const abandon = Effect.gen(function* () {
    const spared = Array.from(blocked)
    for (const fork of spared.filter(isFork)) markSpared(fork)
    const localPending = handle.localPending(Infinity)
    const allPending = backend.remote?.pending ?? Effect.andThen(backend.read(), localPending)
    const { open, didCancel } = yield* Effect.all(
      {
        open: askOr(allPending, yield* localPending),
        didCancel: askOr(cancel("the grace period ended"), true),
        stopped: Effect.sync(() => checkpoints.stop())
      },
      // A store takes these in order, so none has to wait for the answer to the one before.
      { concurrency: backend.remote ? 3 : 1 }
    )
    // The work can still finish between the timeout and the cancellation.
    if (!didCancel) return yield* Effect.as(wait, clean)
    const result = { abandoned: listAbandoned(handle, open, spared) }
    expired = result
    yield* askOr(logFailures(handle), undefined)
    return result
  })

  const drain: Drains<E>["drain"] = (graceMillis, fiber) => {
    const own = checkpointsRunBy(handle, fiber)
    const isFromOutside = own.length === 0
    const beginAndWait = Effect.suspend(() => {
      const begun = backend.apply("beginDrain", 0)
      hasBegun = true
      for (const checkpoint of own) blocked.add(checkpoint)
      handle.changed()
      return after(begun, () => (isFromOutside ? wait : waitForOthers))
    })
    const unblock = Effect.sync(() => {
      for (const checkpoint of own) blocked.delete(checkpoint)
    })
    // A drain from inside leaves the barrier open, so it awaits only the forks that something has stopped.
    const awaitForks = stopForks(handle, ({ status }) => isFromOutside || status === "stopped")
    return Effect.timeoutOption(beginAndWait, graceMillis).pipe(
      Effect.flatMap((inTime) => (Option.isSome(inTime) ? Effect.succeed(clean) : abandon)),
      Effect.ensuring(unblock),
      Effect.result,
      Effect.tap(awaitForks),
      Effect.flatMap((result) => (expired ? Effect.succeed(expired) : Effect.fromResult(result)))
    )
  }

  return {
    drain,
    draining: Effect.suspend(() => (hasBegun ? Effect.void : untilDraining)),
    isDraining: Effect.suspend(() => (hasBegun ? Effect.succeed(true) : Effect.map(backend.read(), showsDrain)))
  }
}
