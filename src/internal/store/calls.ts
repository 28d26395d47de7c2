/** The operations that a session has been given and has not sent yet. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import { addLimit } from "./batchProtocol.ts"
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

const keysAddedBy = ({ operation }: Call): number => (operation[0] === "add" ? operation[1].length : 0)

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

  /** Takes the oldest calls, as many as fit into one request. */
  takeForRequest(): Array<Call> {
    let count = 0
    let keys = 0
    for (const call of this.#calls) {
      keys += keysAddedBy(call)
      if (count === callLimit || keys > addLimit) break
      count++
    }
    return this.#calls.splice(0, count)
  }

  takeAll(): Array<Call> {
    return this.#calls.splice(0)
  }
}
