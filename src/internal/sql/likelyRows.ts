/** Guesses which rows the engine will ask for, so that one statement can read them. A wrong guess only costs time. */
import type { Operation, Request } from "../store/protocol.ts"
import { idEnding } from "./rowFormat.ts"

const rowsOfJob = (key: string): Array<string> => [idEnding("openJob", key), idEnding("settledJob", key)]

/** The `idEnding` of each row that an operation names. `lease` is the request's lease. */
export const rowsOfOperation = (operation: Operation, lease: string): Array<string> => {
  switch (operation[0]) {
    case "add":
    case "jobStates": {
      const [, keys] = operation
      return keys.flatMap(rowsOfJob)
    }
    case "copyJobs": {
      const [, jobs] = operation
      return jobs.flatMap(({ key }) => rowsOfJob(key))
    }
    case "data":
      return [idEnding("data", "")]
    case "start": {
      const [, , key] = operation
      return rowsOfJob(key)
    }
    case "finish": {
      const [, attempt, key] = operation
      return [idEnding("checkpoint", attempt), ...rowsOfJob(key)]
    }
    case "failJob": {
      const [, key] = operation
      return rowsOfJob(key)
    }
    case "settle":
    case "handOff":
    case "claim":
    case "reclaim":
    case "holds": {
      const [, checkpoint] = operation
      return [idEnding("checkpoint", checkpoint)]
    }
    case "once": {
      const [, key] = operation
      return [idEnding("once", key)]
    }
    case "arrive":
    case "withdraw":
    case "outcome":
      return [idEnding("arrivals", lease)]
    default:
      return []
  }
}

/** Every request reads the record of its session and the deadline of its lease. */
export const rowsOfRequest = ({ lease, operations, session }: Request): Array<string> => [
  idEnding("session", session),
  idEnding("deadline", `lease:${lease}`),
  ...operations.flatMap((operation) => rowsOfOperation(operation, lease))
]
