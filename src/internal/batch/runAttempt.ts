/** Runs the work of one attempt at a job, and tells the store and the queue how it ended. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Result from "effect/Result"
import type { StoreError } from "../../Errors.ts"
import type { Job, Skipped } from "../store/batchTypes.ts"
import type { Client } from "../store/client.ts"
import { runUntilLost } from "../store/runUntilLost.ts"
import { storeError } from "../store/storeErrors.ts"
import type { Transactions } from "../store/transactionProtocol.ts"
import type { Attempt } from "./attempt.ts"
import { batchTitle, missingJob } from "./batchErrors.ts"
import { beginAttempt, type Restore } from "./beginAttempt.ts"
import type { StopReason } from "./localAttempts.ts"

export interface Run<A, E, R> {
  readonly job: Job
  readonly work: Effect.Effect<A, E, R>
  readonly isLastAttempt: boolean
  /** If given, the work runs in a transaction that also settles the job. */
  readonly transactions: Transactions | undefined
}

/** How the work of an attempt ended. */
type WorkEnd<A, E> =
  /** Plain work has succeeded, and the store does not know yet. */
  | { readonly _tag: "Succeeded"; readonly value: A }
  | { readonly _tag: "Committed"; readonly value: A }
  /** The work succeeded, but its transaction found the job settled or the batch stopped. */
  | { readonly _tag: "RolledBack" }
  /** `cause` is what the work ended with when it was stopped. */
  | { readonly _tag: "Stopped"; readonly reason: StopReason; readonly cause: Cause.Cause<E> }
  | { readonly _tag: "Failed"; readonly cause: Cause.Cause<E> }

const runWork = <A, E, R>(
  attempt: Attempt,
  { job, transactions, work }: Run<A, E, R>,
  restore: Restore
): Effect.Effect<WorkEnd<A, E | StoreError>, never, R> => {
  type End = WorkEnd<A, E | StoreError>
  let committed: End | undefined
  let cause: Cause.Cause<E | StoreError> = Cause.empty

  const inTransaction = ({ commitOnce }: Transactions): Effect.Effect<End, E | StoreError, R> => {
    const once = {
      title: batchTitle(job.batch),
      instance: attempt.instance,
      job: { key: job.key, attempt: attempt.id }
    }
    const committing = commitOnce(once, work, (value) => {
      committed = { _tag: "Committed", value }
    })
    return Effect.as(committing, { _tag: "RolledBack" })
  }
  const working: Effect.Effect<End, E | StoreError, R> =
    transactions === undefined
      ? Effect.map(work, (value) => ({ _tag: "Succeeded", value }))
      : inTransaction(transactions)
  // `runUntilLost` puts the reason for a stop in the place of the work's errors, so they are kept here.
  const watched = Effect.onExitPrimitive(working, (exit): undefined => {
    if (Exit.isFailure(exit)) cause = exit.cause
  })

  return Effect.map(Effect.exit(restore(runUntilLost(attempt.loss, watched, false))), (exit): End => {
    // A commit stands, even if the attempt was stopped or interrupted just after it.
    if (committed !== undefined) return committed
    if (Exit.isSuccess(exit)) return exit.value
    if (attempt.loss.reason !== undefined) return { _tag: "Stopped", reason: attempt.loss.reason, cause }
    // There was no loss, so the cause has no `StopReason`.
    return { _tag: "Failed", cause: exit.cause as Cause.Cause<E | StoreError> }
  })
}

const skip = (job: Job, reason: StopReason): Effect.Effect<Result.Result<never, Skipped>, StoreError> => {
  if (reason._tag === "BatchGone") return Effect.fail(reason.error)
  return reason.state === "missing" ? missingJob(job) : Effect.succeed(Result.fail(reason.state))
}

/**
 * Whether the caller of `Batch.run` was interrupted. A cause with both an interruption and an error does not say. Either
 * the caller was interrupted and a finalizer failed, or the work failed and a fiber inside it was interrupted, which a
 * queue counts as a failed attempt.
 */
const isCallerInterrupted = (cause: Cause.Cause<unknown>): Effect.Effect<boolean> => {
  if (!Cause.hasInterrupts(cause)) return Effect.succeed(false)
  if (Cause.hasInterruptsOnly(cause)) return Effect.succeed(true)
  // A fiber that has been interrupted fails as soon as it becomes interruptible.
  return Effect.map(Effect.exit(Effect.interruptible(Effect.void)), Exit.isFailure)
}

const reportFailure = Effect.fnUntraced(function* (
  attempt: Attempt,
  cause: Cause.Cause<unknown>,
  isLastAttempt: boolean
): Effect.fn.Return<void> {
  if (yield* isCallerInterrupted(cause)) return yield* attempt.leave(Cause.hasInterruptsOnly(cause) ? undefined : cause)
  // The queue gets the work's error whatever the store says, so a store that fails here is only logged.
  yield* Effect.catch(attempt.fail(cause, isLastAttempt), (error) => Effect.logWarning(error.message))
})

/** Uninterruptible, apart from what it passes to `restore`, so that an attempt that has started is always ended. */
const attemptJob = Effect.fnUntraced(function* <A, E, R>(
  client: Client,
  run: Run<A, E, R>,
  restore: Restore
): Effect.fn.Return<Result.Result<A, Skipped>, E | StoreError, R> {
  const { job } = run
  const begun = yield* beginAttempt(client, job, run.transactions, restore)
  if (begun._tag !== "Started") return yield* skip(job, begun)
  const { attempt } = begun

  const end = yield* runWork(attempt, run, restore)
  switch (end._tag) {
    case "Committed": {
      attempt.finishAfterCommit()
      return Result.succeed(end.value)
    }
    case "Succeeded": {
      const state = yield* restore(attempt.finish("succeeded"))
      return state === "open" ? Result.succeed(end.value) : yield* skip(job, { _tag: "NotOpen", state })
    }
    case "RolledBack": {
      const state = yield* restore(attempt.finish("interrupted"))
      if (state !== "open") return yield* skip(job, { _tag: "NotOpen", state })
      const what = "the transaction was rolled back, and its job is still open"
      return yield* storeError("Unavailable", batchTitle(job.batch), what)
    }
    case "Stopped": {
      yield* attempt.leave()
      const errors = end.cause.reasons.filter((reason) => !Cause.isInterruptReason(reason))
      return yield* errors.length > 0 ? Effect.failCause(Cause.fromReasons(errors)) : skip(job, end.reason)
    }
    case "Failed": {
      yield* reportFailure(attempt, end.cause, run.isLastAttempt)
      return yield* Effect.failCause(end.cause)
    }
  }
})

export const runAttempt = <A, E, R>(
  client: Client,
  run: Run<A, E, R>
): Effect.Effect<Result.Result<A, Skipped>, E | StoreError, R> =>
  Effect.uninterruptibleMask((restore) => attemptJob(client, run, restore))
