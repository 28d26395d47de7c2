/** Finds a job's batch by its name, and starts an attempt if the job is open. */
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { Job } from "../store/batchTypes.ts"
import type { Client } from "../store/client.ts"
import { isMissing } from "../store/storeErrors.ts"
import { anyInstance } from "../store/target.ts"
import type { Transactions } from "../store/transactionProtocol.ts"
import { Attempt } from "./attempt.ts"
import { attemptSession, attemptsOn, latestAttempts, type LocalAttempts, type StopReason } from "./localAttempts.ts"

/** From `Effect.uninterruptibleMask`: makes an effect as interruptible as the caller of `Batch.run` is. */
export type Restore = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>

export type Begun = { readonly _tag: "Started"; readonly attempt: Attempt } | StopReason

const start = (attempts: LocalAttempts, key: string, restore: Restore): Effect.Effect<Begun, StoreError> => {
  const attempt = new Attempt(attempts, key)
  const starting = Effect.onInterrupt(restore(attempt.start()), () => attempt.leave())
  return Effect.map(starting, (state): Begun =>
    state === "open" ? { _tag: "Started", attempt } : { _tag: "NotOpen", state }
  )
}

/** With `transactions`, the attempt starts quietly if it can. */
export const beginAttempt = (
  client: Client,
  { batch, key }: Job,
  transactions: Transactions | undefined,
  restore: Restore
): Effect.Effect<Begun, StoreError> => {
  const lookUpAndStart = (): Effect.Effect<Begun, StoreError> => {
    const lookUp = attemptSession(client, batch, anyInstance).ask(["instance"])
    return Effect.flatMap(restore(lookUp), ({ instance }) => start(attemptsOn(client, batch, instance), key, restore))
  }
  const latest = latestAttempts(client, batch)
  if (latest === undefined) return lookUpAndStart()

  // The name may have a new batch since this process last worked on it.
  const startOnLatest = (): Effect.Effect<Begun, StoreError> =>
    Effect.catchIf(start(latest, key, restore), isMissing, lookUpAndStart)
  if (transactions === undefined) return startOnLatest()

  return Effect.flatMap(restore(transactions.isOpen(latest.session.instance, key)), (isSurelyOpen) => {
    if (!isSurelyOpen) return startOnLatest()
    const attempt = new Attempt(latest, key)
    attempt.startQuietly()
    return Effect.succeed<Begun>({ _tag: "Started", attempt })
  })
}
