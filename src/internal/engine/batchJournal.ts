/** Counts what callers' own transactions have committed to a batch. Each note is an operation that has happened. */
import { addStoppedJobs } from "../rules/batchRules.ts"
import { batchOperations } from "./batchOperations.ts"
import type { BatchExecution } from "./batchExecution.ts"
import type { JournalEntry, Steps } from "./storage.ts"

/** A transaction that was under way when the batch stopped changes its figures, but not its outcome. */
function* applyLateEntry(execution: BatchExecution, note: JournalEntry): Steps {
  const { batch, storage } = execution
  for (const key of note[0] === "add" ? note[1] : []) {
    if ((yield* execution.lookUp(key))[0] !== "missing") continue
    yield* storage.put("openJob", { key, order: ++batch.lastOrder, value: { live: 0 } })
    yield* execution.apply(addStoppedJobs, 1)
  }
  if (note[0] !== "finish") return
  yield* batchOperations.finish(execution, note[1], note[2], "succeeded")
  yield* storage.remove("openJob", note[2])
  yield* storage.remove("failing", note[2])
  batch.succeeded++
}

export function* applyJournal(execution: BatchExecution, notes: ReadonlyArray<JournalEntry>): Steps {
  for (const note of notes) {
    if (note[0] === "finishStep") yield* batchOperations.finishStep(execution, execution.state.owner ?? "", "succeeded")
    else if (!execution.isOpen) yield* applyLateEntry(execution, note)
    else if (note[0] === "add") yield* batchOperations.add(execution, note[1])
    else if (note[0] === "seal") yield* batchOperations.seal(execution)
    else yield* batchOperations.finish(execution, note[1], note[2], "succeeded")
    execution.state.changedAt = execution.now
  }
}
