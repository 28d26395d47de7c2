/** A `ShutdownBarrier`'s `drain`, `draining` and `isDraining`. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Pending } from "../../Checkpoint.ts"
import type { Counting } from "../../Primitive.ts"
import { isWaiting } from "../rules/rules.ts"
import { listLimit, type Tally } from "../rules/tally.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import { after } from "../core/syncOrEffect.ts"
import type { WaitFailure } from "../core/backend.ts"
import type { Handle } from "../core/handle.ts"
import { callerOf, findUnder, Innermost } from "../core/nesting.ts"
import type { OpenCheckpoint } from "../core/openCheckpoints.ts"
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

export const makeDrains = <E>(handle: Handle<void, E>, { cancel, wait }: Counting<unknown, E>): Drains<E> => {
  const { backend, checkpoints, config } = handle
  /** The jobs that are suspended in a drain. They cannot end before it does. */
  const blocked = new Set<OpenCheckpoint>()
  let hasBegun = false
  /** The result of the drain whose grace period ended, which later ones repeat. */
  let expired: Drained | undefined

  const showsDrain = (tally: Tally): boolean => hasBegun || tally.draining > 0 || !isWaiting(tally, config)
  const beginning = until(handle, showsDrain)
  const othersEnded = until(
    handle,
    (tally) => !isWaiting(tally, config) || tally.count <= blocked.size,
    "on every change"
  )
  const awaitOtherJobs = Effect.flatMap(Effect.andThen(othersEnded, backend.report()), (report) => {
    if (!isWaiting(report.tally, config)) return wait
    return report.tally.failed > report.tally.cleared ? failWith(backend, report) : Effect.void
  })

  /** A store that does not answer must not keep local forks running, or the drain from returning. */
  const orElse = <A>(asking: Effect.Effect<A, E>, answer: A): Effect.Effect<A> =>
    handle.promptly(
      Effect.orElseSucceed(asking, () => answer),
      answer
    )

  const abandon = Effect.gen(function* () {
    const spared = Array.from(blocked)
    for (const job of spared) if (job.fiber !== undefined) markSpared(job)
    const local = handle.localPending(Infinity)
    const look = orElse(backend.remote?.pending ?? Effect.andThen(backend.read(), local), yield* local)
    const [{ tally, pending }, ended] = yield* Effect.all(
      [look, orElse(cancel("the grace period ended"), true), Effect.sync(() => checkpoints.stop())],
      // A store takes these in order, and none waits for the answer to the one before.
      { concurrency: backend.remote ? 3 : 1 }
    )
    // The work can still finish between the timeout and the cancellation.
    if (!ended) return yield* Effect.as(wait, clean)
    const abandoned = Array.from(pending)
    // Other threads' checkpoints are known only by their number.
    while (!backend.remote && abandoned.length < Math.min(tally.open, listLimit)) {
      abandoned.push({ label: undefined, age: Duration.zero })
    }
    for (const job of spared) {
      const index = abandoned.findIndex(({ label }) => label === job.label)
      if (index >= 0) abandoned.splice(index, 1)
    }
    expired = { abandoned }
    return yield* Effect.as(orElse(logFailures(handle), undefined), expired)
  })

  const drain: Drains<E>["drain"] = (graceMillis, fiber) => {
    const own: Array<OpenCheckpoint> = []
    for (let job = findUnder(backend, fiber.getRef(Innermost)); job; job = findUnder(backend, job.outer)) {
      if (job.fiber === callerOf(fiber)) own.push(job.checkpoint)
    }
    const finishing = Effect.suspend(() => {
      const begun = backend.apply("beginDrain", 0)
      hasBegun = true
      for (const job of own) blocked.add(job)
      handle.changed()
      return after(begun, () => (own.length === 0 ? wait : awaitOtherJobs))
    })
    return Effect.timeoutOption(finishing, graceMillis).pipe(
      Effect.flatMap(Option.match({ onSome: () => Effect.succeed(clean), onNone: () => abandon })),
      Effect.ensuring(Effect.sync(() => own.forEach((job) => blocked.delete(job)))),
      Effect.result,
      // A job's drain leaves the barrier open, so it only awaits the forks that something has stopped.
      Effect.tap(stopForks(handle, ({ status }) => own.length === 0 || status === "stopped")),
      Effect.flatMap((result) => (expired ? Effect.succeed(expired) : Effect.fromResult(result)))
    )
  }
  return {
    drain,
    draining: Effect.suspend(() => (hasBegun ? Effect.void : beginning)),
    isDraining: Effect.suspend(() => (hasBegun ? Effect.succeed(true) : Effect.map(backend.read(), showsDrain)))
  }
}
