/** What the load itself saw in a round. The judge reads this, and never asks the store. */
import { Cause, Effect, Exit } from "effect"
import type * as Batch from "effect-barriers/Batch"
import type { BatchPlan } from "./plan.ts"

export interface Delivery {
  /** Under `transact`, the work writes this to the ledger. */
  readonly id: string
  /** `"error"` is any failure but a `StoreError`, whose reason stands for it. */
  readonly end: "counted" | `skipped as ${Batch.Skipped}` | "interrupted" | "error" | StoreReason
}

type StoreReason = "Unavailable" | "OutcomeUnknown"

export interface JobRecord {
  readonly deliveries: Array<Delivery>
  /** How often the work began, and how often it ran to its end without an error. */
  started: number
  finished: number
  /** For each failure, the messages of its error and of that error's causes. */
  readonly failures: Array<Array<string>>
}

export interface BatchRecord {
  readonly plan: BatchPlan
  /** By key, with the jobs that jobs add. */
  readonly jobs: Map<string, JobRecord>
  /** What a wait and each run of the finishing step were told, and the jobs whose work had not finished by then. */
  readonly verdicts: Array<{ readonly state: string; readonly unfinished: Array<string> }>
  readonly summaries: Array<Batch.Summary>
  /** What `inspect` gave, in order. */
  readonly states: Array<string>
  /** Whether every delivery has ended, and the store has nothing more to do for the batch. */
  isOver: boolean
}

export interface WaitRecord {
  readonly primitive: string
  /** The labels in the wait's error. There are none if it succeeded. */
  readonly blamed: Array<string>
  /** The labels of the work that had not succeeded when the wait ended, and of the work whose caller got an error. */
  readonly unfinished: Array<string>
  readonly failed: Array<string>
}

export const makeRecord = () => ({
  batches: new Map<string, BatchRecord>(),
  waits: [] as Array<WaitRecord>,
  /** Counts that are known in advance, beside what the store says. */
  counts: [] as Array<{ primitive: string; expected: number; actual: number }>,
  /** The rows of the table that transactions write to, read when the round is over. */
  ledger: [] as Array<string>,

  endedCalls: 0,
  /** When a call last succeeded, by `performance.now`. `inspect` is left out, since it moves nothing forward. */
  progressAt: performance.now(),
  openCalls: new Set<{ name: string }>(),
  /** `overtakenBy` is how many of the application's transactions committed while the call was under way. */
  failedCalls: [] as Array<{ name: string; reason: string; message: string; overtakenBy: number }>,
  applicationCommits: 0,
  /** How long each interruption, and each closing of a layer, took. */
  stops: [] as Array<{ name: string; millis: number }>,
  /** Parts of the load that an error ended early. */
  aborted: [] as Array<string>,

  faultsStruck: 0,
  burstStatements: 0,
  /** These leave out what is sent inside a job's or the application's transaction. */
  storeStatements: 0,
  mostStoreConnections: 0,
  connectionsUsed: 0
})

export type TrialRecord = ReturnType<typeof makeRecord>

export const storeReasonOf = (cause: Cause.Cause<unknown>): string | undefined => {
  const error: any = Cause.squash(cause)
  return error?._tag === "StoreError" ? error.reason._tag : undefined
}

export const messagesOf = (error: any): Array<string> => {
  if (!(error instanceof Error)) return []
  const causes = error instanceof AggregateError ? error.errors : [error.cause]
  return [error.message.split("\n")[0], ...causes.flatMap(messagesOf)]
}

/** Makes a call to the library, and records that it is under way and whether it ends in a `StoreError`. */
export const call = <A, E, R>(record: TrialRecord, name: string, effect: Effect.Effect<A, E, R>) =>
  Effect.suspend(() => {
    const open = { name }
    const commitsBefore = record.applicationCommits
    record.openCalls.add(open)
    return Effect.onExit(effect, (exit) =>
      Effect.sync(() => {
        record.openCalls.delete(open)
        record.endedCalls++
        if (Exit.isSuccess(exit) && name !== "inspect") record.progressAt = performance.now()
        if (Exit.isSuccess(exit)) return
        const reason = storeReasonOf(exit.cause)
        if (reason === undefined) return
        const message = messagesOf(Cause.squash(exit.cause)).join(" < ")
        record.failedCalls.push({ name, reason, message, overtakenBy: record.applicationCommits - commitsBefore })
      })
    )
  })
