/** The operations that a session has been given and has not sent yet. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import { messageLimit } from "../remoteFailure.ts"
import { addLimit, type JobFailure, pageLimit } from "./batchProtocol.ts"
import type { Name, Operation, Operations, ResultOf } from "./protocol.ts"

/** How many queued calls go into one request. */
const callLimit = 256

/** An `Operation`, written so that TypeScript can infer `N` from the first element. */
export type Asking<N extends Name> = readonly [N, ...Parameters<Operations[N]>]

/** An operation, and what to do with its result. */
export interface Call {
  readonly operation: Operation
  /** Takes in the result. It runs for every call of a request before any fiber resumes. */
  readonly receive: (result: unknown) => unknown
  /** Gets what `receive` returns. A call that nobody awaits has none. */
  readonly answer: Deferred.Deferred<unknown, StoreError> | undefined
}

/** Checks that `receive` suits the operation. The cast forgets `N`, so that different calls fit in one array. */
export const makeCall = <N extends Name>(
  operation: Asking<N>,
  receive: (result: ResultOf<N>) => unknown = () => undefined,
  answer?: Call["answer"]
): Call => ({ operation, receive, answer }) as unknown as Call

export const failCall = ({ answer }: Call, error: StoreError): void => {
  if (answer !== undefined) Deferred.doneUnsafe(answer, Effect.fail(error))
}

/** How much of a request's room a call takes. `length` is that of its keys, values and errors, in characters. */
interface Size {
  readonly addedKeys: number
  readonly length: number
}

const negligible: Size = { addedKeys: 0, length: 0 }

/** An upper bound, since the failure's message is not written until the request is encoded. */
const lengthOfFailure = (failure: JobFailure | undefined): number =>
  failure === undefined ? 0 : messageLimit + (failure.typed?.length ?? 0)

const sizeOf = ({ operation }: Call): Size => {
  switch (operation[0]) {
    case "add": {
      const [, keys] = operation
      return { addedKeys: keys.length, length: keys.reduce((sum, key) => sum + key.length, 0) }
    }
    case "copyJobs": {
      const [, jobs] = operation
      const length = jobs.reduce((sum, { key, value }) => sum + key.length + (value?.length ?? 0), 0)
      return { addedKeys: jobs.length, length }
    }
    case "finish": {
      const [, , key, , failure, value] = operation
      return { addedKeys: 0, length: key.length + lengthOfFailure(failure) + (value?.length ?? 0) }
    }
    case "failJob": {
      const [, key, failure] = operation
      return { addedKeys: 0, length: key.length + lengthOfFailure(failure) }
    }
    default:
      return negligible
  }
}

export class CallQueue {
  readonly #calls: Array<Call> = []

  get isEmpty(): boolean {
    return this.#calls.length === 0
  }

  append(call: Call): void {
    this.#calls.push(call)
  }

  prepend(call: Call): void {
    this.#calls.unshift(call)
  }

  /** The answer of the first queued call of this operation. */
  answerOf(name: Name): Call["answer"] {
    return this.#calls.find(({ operation }) => operation[0] === name)?.answer
  }

  /** `false` if the operation is not in the queue. */
  remove(operation: Operation): boolean {
    const index = this.#calls.findIndex((call) => call.operation === operation)
    if (index < 0) return false
    this.#calls.splice(index, 1)
    return true
  }

  /** Takes the oldest calls, as many as fit into one request, and at least one. */
  takeForRequest(): Array<Call> {
    let count = 0
    let addedKeys = 0
    let length = 0
    for (const call of this.#calls) {
      const size = sizeOf(call)
      addedKeys += size.addedKeys
      length += size.length
      const isOverfull = count === callLimit || addedKeys > addLimit || length > pageLimit.bytes
      if (isOverfull && count > 0) break
      count++
    }
    return this.#calls.splice(0, count)
  }

  takeAll(): Array<Call> {
    return this.#calls.splice(0)
  }
}
