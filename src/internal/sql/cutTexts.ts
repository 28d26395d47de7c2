/** Cuts a request's labels and errors to the lengths that are stored, so that the engine never sees the uncut ones. */
import type { Failure } from "../../Checkpoint.ts"
import { cutLabel, decodeFailure, encodeFailure } from "../remoteFailure.ts"
import type { Operation, Request } from "../store/protocol.ts"

/** The failure as another process would read it from the store. */
const asStored = (failure: Failure): Failure => decodeFailure(encodeFailure(failure))

/** The label of a job's failure is the job's key, which is never cut. */
const asStoredForJob = (failure: Failure): Failure => ({ ...asStored(failure), label: failure.label })

const cutOperation = (operation: Operation): Operation => {
  switch (operation[0]) {
    case "change": {
      const [, name, amount, reason, enclosing] = operation
      return ["change", name, amount, cutLabel(reason), enclosing]
    }
    case "issue": {
      const [, id, process, label, enclosing] = operation
      return ["issue", id, process, cutLabel(label), enclosing]
    }
    case "settle": {
      const [, id, holder, failure] = operation
      return ["settle", id, holder, failure && asStored(failure)]
    }
    case "withdraw": {
      const [, ending, lease, failure, member] = operation
      return ["withdraw", ending, lease, asStored(failure), member]
    }
    case "finish": {
      const [, id, key, end, failure] = operation
      return ["finish", id, key, end, failure && asStoredForJob(failure)]
    }
    case "failJob": {
      const [, key, failure] = operation
      return ["failJob", key, asStoredForJob(failure)]
    }
    default:
      return operation
  }
}

export const cutTexts = (request: Request): Request => ({
  ...request,
  operations: request.operations.map(cutOperation)
})
