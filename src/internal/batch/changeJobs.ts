/** `add`, `seal` and `fail`. `Batch.ts` says what each does. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { AlreadyShutdown, type StoreError } from "../../Errors.ts"
import type { WaitFailure } from "../core/backend.ts"
import { failWith } from "../core/outcome.ts"
import { show } from "../input.ts"
import { addLimit, type JobState, pageLimit } from "../store/batchProtocol.ts"
import type { Job } from "../store/batchTypes.ts"
import type { Asking } from "../store/calls.ts"
import { checkName } from "../store/names.ts"
import type { ResultOf } from "../store/protocol.ts"
import { storeError } from "../store/storeErrors.ts"
import { type Store, storeClient } from "../store/storeService.ts"
import { missingJob } from "./batchErrors.ts"
import type { Encoder } from "./codec.ts"
import { definedKeys, keyRuleOf } from "./keys.ts"
import type { OpenedBatch } from "./openBatch.ts"
import { jobSessionFor, onCurrentBatch } from "./sharedJobs.ts"

/** Sends a change to the batch's jobs through the session that the process's attempts use. See `sharedJobs.ts`. */
const changeJobs = <N extends "add" | "seal" | "failJob">(
  opened: OpenedBatch,
  operation: Asking<N>
): Effect.Effect<ResultOf<N>, StoreError> =>
  Effect.suspend(() => {
    const jobSession = jobSessionFor(opened)
    return jobSession.submit(operation, (result) => {
      // A handle prints its own session's tally, so that session must learn of this change too.
      opened.session.tally = jobSession.tally
      return result
    })
  })

export const seal = (opened: OpenedBatch): Effect.Effect<void, StoreError> =>
  Effect.asVoid(changeJobs(opened, ["seal"]))

/** Splits the keys among requests. An empty list still makes one request, which fails if the batch has stopped. */
const splitForRequests = (keys: ReadonlyArray<string>): Array<Array<string>> => {
  let part: Array<string> = []
  let partLength = 0
  const parts = [part]
  for (const key of keys) {
    if (part.length === addLimit || partLength >= pageLimit.bytes) {
      part = []
      partLength = 0
      parts.push(part)
    }
    part.push(key)
    partLength += key.length
  }
  return parts
}

/** Yields the keys whose jobs are open. */
export const addJobs = Effect.fnUntraced(function* (
  opened: OpenedBatch,
  keys: ReadonlyArray<string>
): Effect.fn.Return<Array<string>, AlreadyShutdown | WaitFailure | StoreError> {
  const { backend, config } = opened.handle
  if (!Array.isArray(keys)) {
    return yield* storeError("InvalidInput", config.title, `add takes an array of keys, got ${show(keys)}`)
  }
  const distinct = Array.from(new Set<string>(keys))
  const rule = keyRuleOf(opened.settings.definition)
  // `isKey` is asked first, so that a valid key does not cost the Effect that `check` makes.
  for (const key of distinct) if (!rule.isKey(key)) yield* rule.check("Batch.add: a key", key)

  const open: Array<string> = []
  for (const part of splitForRequests(distinct)) {
    const result = yield* changeJobs(opened, ["add", part])
    if (result === "finished") return yield* new AlreadyShutdown({ primitive: config.title })
    // A batch that was stopped answers with its report.
    if ("tally" in result) return yield* failWith(backend, result)
    const settledIndexes = new Set(result)
    open.push(...part.filter((_, index) => !settledIndexes.has(index)))
  }
  return open
})

const checkCause = (cause: Cause.Cause<unknown>): void => {
  if (!Cause.isCause(cause)) throw new TypeError("Batch.fail takes a Cause. Wrap an error with Cause.fail.")
}

/** Whether a `failJob` settled the job. */
const hasSettled = (job: Job, stateBefore: JobState): Effect.Effect<boolean, StoreError> =>
  stateBefore === "missing" ? missingJob(job) : Effect.succeed(stateBefore === "open")

/** A handle's `fail`. */
export const failJob = Effect.fnUntraced(function* (
  opened: OpenedBatch,
  key: string,
  cause: Cause.Cause<unknown>,
  encodeFailure: Encoder<never>["encodeFailure"]
): Effect.fn.Return<boolean, StoreError> {
  checkCause(cause)
  yield* keyRuleOf(opened.settings.definition).check("Batch.fail: the key", key)
  const failure = yield* encodeFailure(cause, key)
  const stateBefore = yield* changeJobs(opened, ["failJob", key, failure])
  return yield* hasSettled({ batch: opened.session.target.name, key }, stateBefore)
})

/** `Batch.fail`. `job` is typed as it can come from a queue's payload. */
export const failJobOfPayload = Effect.fnUntraced(function* (
  job: Partial<Job> | undefined,
  cause: Cause.Cause<unknown>
): Effect.fn.Return<boolean, StoreError, Store> {
  checkCause(cause)
  const batch = yield* checkName("Batch.fail: the job's batch", job?.batch)
  // The batch may be plain or defined, and every key of a plain batch is short enough for a defined one.
  const key = yield* definedKeys.check("Batch.fail: the job's key", job?.key)
  const stateBefore = yield* onCurrentBatch(yield* storeClient, batch, ({ session }) =>
    session.submit(["failJob", key, { label: key, cause }])
  )
  return yield* hasSettled({ batch, key }, stateBefore)
})
