/** Starts an attempt at a job if the job is open, on whichever batch has the job's `batch` as its name. */
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { Job } from "../store/batchTypes.ts"
import type { Client } from "../store/client.ts"
import { isMissing, storeError } from "../store/storeErrors.ts"
import type { Transactions } from "../store/transactionProtocol.ts"
import { Attempt } from "./attempt.ts"
import { batchTitle } from "./batchErrors.ts"
import type { LocalAttempts, StopReason } from "./localAttempts.ts"
import { attemptsOn, forgetAttempts } from "./sharedJobs.ts"

/** From `Effect.uninterruptibleMask`: makes an effect as interruptible as the caller of `Batch.run` is. */
export type Restore = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>

export type Begun = { readonly _tag: "Started"; readonly attempt: Attempt } | StopReason

const start = (client: Client, job: Job, restore: Restore): Effect.Effect<Begun, StoreError> => {
  const attempts = attemptsOn(client, job.batch)
  const attempt = new Attempt(attempts, job.key)
  return Effect.matchEffect(
    Effect.onInterrupt(restore(attempt.start()), () => attempt.leave()),
    {
      onSuccess: (state): Effect.Effect<Begun, StoreError> => {
        if (state === "mismatch") return storeError("Mismatch", batchTitle(job.batch), "it has another definition")
        return Effect.succeed(state === "open" ? { _tag: "Started", attempt } : { _tag: "NotOpen", state })
      },
      onFailure: (error) => {
        // The name may have a new batch since this process last worked on it.
        const mayHaveSuccessor = isMissing(error) && attempts.session.knowsInstance
        if (!mayHaveSuccessor) return Effect.fail(error)
        forgetAttempts(attempts)
        return start(client, job, restore)
      }
    }
  )
}

const startQuietly = (attempts: LocalAttempts, key: string): Effect.Effect<Begun> => {
  const attempt = new Attempt(attempts, key)
  attempt.startQuietly()
  return Effect.succeed({ _tag: "Started", attempt })
}

/** With `transactions`, the attempt starts quietly if it can. */
export const beginAttempt = (
  client: Client,
  job: Job,
  transactions: Transactions | undefined,
  restore: Restore
): Effect.Effect<Begun, StoreError> => {
  if (transactions === undefined) return start(client, job, restore)
  const attempts = attemptsOn(client, job.batch)
  if (!attempts.session.knowsInstance) return start(client, job, restore)
  return Effect.flatMap(restore(transactions.isOpen(attempts.session.instance, job.key)), (isSurelyOpen) =>
    isSurelyOpen ? startQuietly(attempts, job.key) : start(client, job, restore)
  )
}
