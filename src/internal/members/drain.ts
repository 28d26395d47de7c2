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
import { isWaiting, noAmount } from "../rules/rules.ts"
import { hasStandingFailure, listLimit, type Tally } from "../rules/tally.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import { after } from "../core/syncOrEffect.ts"
import type { PendingWork, WaitFailure } from "../core/backend.ts"
import type { Handle } from "../core/handle.ts"
import { isCurrent } from "../core/nesting.ts"
import { isFork, type Nesting, type OpenCheckpoint } from "../core/openCheckpoints.ts"
import { failWith } from "../core/outcome.ts"
import { findRunBy } from "../core/scopedWork.ts"
import { markSpared } from "../core/status.ts"
import { warn } from "../core/warnings.ts"
import { logFailures, stopForks } from "./stopping.ts"
import { until } from "./until.ts"

interface Drained {
  readonly abandoned: ReadonlyArray<Pending>
  readonly abandonedHolds?: number
}

const clean: Drained = { abandoned: [] }

interface Drains<E> {
  readonly draining: Effect.Effect<void, E>
  readonly isDraining: Effect.Effect<boolean, E>
  readonly drain: (graceMillis: number, fiber: AnyFiber) => Effect.Effect<Drained, WaitFailure | E>
}

/**
 * Whether the checkpoint of a drain's caller still cannot settle before the drain returns. That stops being so if
 * someone else settles the checkpoint, takes it over with `use` or hands it off.
 */
const isStillBlocked = (nesting: Nesting): boolean => {
  const { status } = nesting.checkpoint
  return isCurrent(nesting) && status !== "starting" && status !== "handedOff"
}

/**
 * How many holds from `spawn` are left. The rest of the count is the open checkpoints and, until a drain has given it
 * up, the creator's hold.
 */
const spawnsIn = ({ count, draining, open }: Tally): number => {
  const creatorsHold = draining === 1 ? 0 : 1
  return count - open - creatorsHold
}

/** What was open when the grace period ended, apart from the blocked checkpoints. */
const listAbandoned = (
  { backend }: Handle<void, unknown>,
  { pending, tally }: PendingWork,
  blocked: ReadonlyArray<OpenCheckpoint>
): Array<Pending> => {
  const abandoned = Array.from(pending)
  if (!backend.remote) {
    // This thread knows only how many checkpoints the other threads have, so those are listed with no label or age.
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
  /** The checkpoints of the fibers that are suspended in a drain. */
  const callers = new Set<Nesting>()
  const blocked = (): Array<OpenCheckpoint> =>
    Array.from(callers)
      .filter(isStillBlocked)
      .map(({ checkpoint }) => checkpoint)
  /** Whether a drain has begun on this handle. A store's tally shows that only later. */
  let hasBegun = false
  /** The result of the drain whose grace period ended, which later drains repeat. */
  let expired: Drained | undefined

  const showsDrain = (tally: Tally): boolean => hasBegun || tally.draining > 0 || !isWaiting(tally, config)
  const untilDraining = until(handle, showsDrain)

  const onlyBlockedRemain = (tally: Tally): boolean => {
    if (!isWaiting(tally, config)) return true
    // `callers.size` is at least `blocked().length`, so testing it first saves most changes the call of `blocked`.
    return tally.count <= callers.size && tally.count <= blocked().length
  }
  const untilOnlyBlockedRemain = until(handle, onlyBlockedRemain, "on every change")

  /** The wait of a drain that runs under a checkpoint. It ends as `wait` would without the blocked checkpoints. */
  const waitForOthers = Effect.flatMap(Effect.andThen(untilOnlyBlockedRemain, backend.report()), (report) => {
    if (!isWaiting(report.tally, config)) return wait
    return hasStandingFailure(report.tally) ? failWith(backend, report) : Effect.void
  })

  /**
   * Yields `otherwise` if the store fails or is slow. A store must not keep local forks running, or keep the drain from
   * returning.
   */
  const askOr = <A>(asking: Effect.Effect<A, E>, otherwise: A): Effect.Effect<A> => {
    const answer = Effect.orElseSucceed(asking, () => otherwise)
    return handle.promptly(answer, otherwise)
  }

  /** The grace period has ended: lists what is open, cancels the barrier, and stops the forks. */
  const abandon = Effect.gen(function* () {
    const spared = blocked()
    for (const fork of spared.filter(isFork)) markSpared(fork)
    const localPending = handle.localPending(Infinity)
    const allPending = backend.remote?.pending ?? Effect.andThen(backend.read(), localPending)
    const { open, didCancel } = yield* Effect.all(
      {
        open: askOr(allPending, yield* localPending),
        didCancel: askOr(cancel("the grace period ended"), true),
        stopped: Effect.sync(() => checkpoints.stop())
      },
      // A store applies the operations in the order of their submission, so all three steps can start at once.
      { concurrency: backend.remote ? 3 : 1 }
    )
    // The work can still finish between the timeout and the cancellation.
    if (!didCancel) return yield* Effect.as(wait, clean)
    const abandoned = listAbandoned(handle, open, spared)
    const abandonedHolds = spawnsIn(open.tally)
    const result: Drained = abandonedHolds > 0 ? { abandoned, abandonedHolds } : { abandoned }
    expired = result
    if (abandonedHolds > 0) {
      const holds = abandonedHolds === 1 ? "1 spawn has" : `${abandonedHolds} spawns have`
      yield* warn(config, `the grace period ended. Abandoned: work without a checkpoint, since ${holds} had no done.`)
    } else if (abandoned.length === 0) {
      // A store that did not answer has listed nothing, and the result looks like that of a clean drain.
      yield* warn(config, "the grace period ended before the work was known to have finished.")
    }
    yield* askOr(logFailures(handle), undefined)
    return result
  })

  const drain: Drains<E>["drain"] = (graceMillis, fiber) => {
    const own = findRunBy(backend, fiber).filter(isStillBlocked)
    // A drain is from outside if its caller runs none of the barrier's checkpoints, and otherwise from inside.
    const isFromOutside = own.length === 0
    const beginAndWait = Effect.suspend(() => {
      const begun = backend.apply("beginDrain", noAmount)
      hasBegun = true
      for (const nesting of own) callers.add(nesting)
      handle.changed()
      return after(begun, () => (isFromOutside ? wait : waitForOthers))
    })
    const unblock = Effect.sync(() => {
      for (const nesting of own) callers.delete(nesting)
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
