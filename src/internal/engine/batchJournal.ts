/** Counts what callers' own transactions have committed to a batch. Each note is an operation that has happened. */
import { addStoppedJobs } from "../rules/batchRules.ts"
import { batchOperations } from "./batchOperations.ts"
import type { BatchTransaction } from "./batchExecution.ts"
import type { Note, Steps } from "./storage.ts"

/** A transaction that was under way when the batch stopped changes its figures, but not its outcome. */
function* absorbLate(tx: BatchTransaction, note: Note): Steps {
  const { batch, storage } = tx
  for (const key of note[0] === "add" ? note[1] : []) {
    if ((yield* tx.lookUp(key))[0] !== "missing") continue
    yield* storage.put("openJob", { key, order: ++batch.lastOrder, value: { live: 0 } })
    yield* tx.apply(addStoppedJobs, 1)
  }
  if (note[0] !== "finish") return
  yield* batchOperations.finish(tx, note[1], note[2], "succeeded")
  yield* storage.remove("openJob", note[2])
  yield* storage.remove("failing", note[2])
  batch.succeeded++
}

export function* absorb(tx: BatchTransaction, notes: ReadonlyArray<Note>): Steps {
  for (const note of notes) {
    if (note[0] === "finishStep") yield* batchOperations.finishStep(tx, tx.state.owner ?? "", "succeeded")
    else if (!tx.isOpen) yield* absorbLate(tx, note)
    else if (note[0] === "add") yield* batchOperations.add(tx, note[1])
    else if (note[0] === "seal") yield* batchOperations.seal(tx)
    else yield* batchOperations.finish(tx, note[1], note[2], "succeeded")
    tx.state.changedAt = tx.now
  }
}
