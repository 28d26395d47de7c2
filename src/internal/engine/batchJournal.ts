/**
 * Applies what callers' own transactions have committed to a batch. Each journal entry is an operation that has already
 * happened, so no entry can be refused. A transaction that was under way when the batch stopped still changes the
 * batch's figures, but not its outcome.
 */
import { addStoppedJobs } from "../rules/batchRules.ts"
import type { BatchExecution } from "./batchExecution.ts"
import { batchOperations } from "./batchOperations.ts"
import type { JournalEntry, Steps } from "./storage.ts"

/** Records new jobs in a batch that has stopped. They never run, and count as cancelled. */
function* addAfterStop(execution: BatchExecution, keys: ReadonlyArray<string>): Steps {
  const { batch, storage } = execution
  for (const key of keys) {
    const { state } = yield* execution.lookUp(key)
    if (state !== "missing") continue
    batch.lastOrder++
    yield* storage.put("openJob", { key, order: batch.lastOrder, value: { live: 0 } })
    yield* execution.apply(addStoppedJobs, 1)
  }
}

/** Records the success of a job whose transaction committed although its batch has stopped. */
function* succeedAfterStop(
  execution: BatchExecution,
  attemptId: string,
  key: string,
  value: string | undefined
): Steps {
  // In a batch that has stopped, `finish` only ends the attempt.
  yield* batchOperations.finish(execution, attemptId, key, "succeeded")
  yield* execution.storage.remove("openJob", key)
  yield* execution.storage.remove("failing", key)
  yield* execution.storage.put("settledJob", { key, value: execution.toSettledJob({ state: "succeeded", value }) })
  execution.batch.succeeded++
}

const applyEntry = (execution: BatchExecution, entry: JournalEntry): Steps<unknown> => {
  switch (entry[0]) {
    case "add": {
      const [, keys] = entry
      return execution.isOpen ? batchOperations.add(execution, keys) : addAfterStop(execution, keys)
    }
    case "seal":
      return batchOperations.seal(execution)
    case "finish": {
      const [, attemptId, key, _end, _failure, storedValue] = entry
      // An entry is stored as a JSON array, in which an absent value has become `null`.
      const value = storedValue ?? undefined
      if (!execution.isOpen) return succeedAfterStop(execution, attemptId, key, value)
      return batchOperations.finish(execution, attemptId, key, "succeeded", undefined, value)
    }
    case "finishStep":
      // The step has committed, so whichever lease holds it has nothing left to do.
      return batchOperations.finishStep(execution, execution.state.owner ?? "", "succeeded")
  }
}

export function* applyJournal(execution: BatchExecution): Steps {
  const { journal } = execution.storage
  if (journal === undefined) return
  for (const entry of yield* journal.take) {
    yield* applyEntry(execution, entry)
    execution.state.changedAt = execution.now
  }
}
