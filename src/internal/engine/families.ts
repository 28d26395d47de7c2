/**
 * A name belongs to one of two families: it is a batch, or one of the other primitives. This is the one place where the
 * engine chooses between them. What tells the other primitives apart is in their `Rules`.
 */
import type { Meta, Name, Operation } from "../store/protocol.ts"
import { BatchExecution, newBatchState } from "./batchExecution.ts"
import { countJournal } from "./batchJournal.ts"
import { batchOperations } from "./batchOperations.ts"
import { Execution, type Inputs } from "./execution.ts"
import { operations } from "./operations.ts"
import type { State, Steps } from "./storage.ts"

export interface Family {
  /** It has the family's hooks. */
  readonly execution: Execution
  readonly perform: (operation: Operation) => Steps<unknown>
  /** Counts what has happened to the name outside any request. */
  readonly catchUp?: () => Steps
}

/** The types cannot follow that an operation's arguments are those of the function under its name. */
type Table = Record<Name, (execution: Execution, ...args: Array<unknown>) => Steps<unknown>>

const performing =
  (table: object, execution: Execution): Family["perform"] =>
  ([name, ...args]) =>
    (table as Table)[name](execution, ...args)

/** A batch is waited for, cancelled and looked at like any primitive. Its `pending` is its own. */
const allBatchOperations = { ...operations, ...batchOperations }

export const familyOf = (inputs: Inputs): Family => {
  const { batch, meta } = inputs.state
  if (batch === undefined || meta.batch === undefined) {
    const execution = new Execution(inputs)
    return { execution, perform: performing(operations, execution) }
  }
  const execution = new BatchExecution(inputs, batch, meta.batch)
  return { execution, perform: performing(allBatchOperations, execution), catchUp: () => countJournal(execution) }
}

/** The part of a new name's state that only its family has. */
export const newFamilyState = (meta: Meta, now: number): Pick<State, "batch"> =>
  meta.batch === undefined ? {} : { batch: newBatchState(now) }

/** The word for the name's family in a request's `expects`. */
export const familyNameOf = ({ batch }: Meta): "primitive" | "batch" => (batch === undefined ? "primitive" : "batch")
