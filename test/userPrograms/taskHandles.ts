import { Cause, Effect } from "effect"
import { makeGroup } from "../support/tasks.ts"

const limits = [
  { concurrency: 1, capacity: 0 },
  { concurrency: 2, capacity: 1 },
  { concurrency: 3 },
  { concurrency: "unbounded" }
] as const

/** A `partition` with failures, in the shape of the error that the oracle reads. */
const asWaitError = (failures) => ({
  _tag: "WaitError",
  failures,
  message: failures.map(({ cause, label }) => `"${label}": ${Cause.pretty(cause)}`).join("\n")
})

/** Two views of one `TaskGroup`. The second waits through `partition`. */
export const taskHandles = (size: number, options: object) =>
  Effect.map(makeGroup({ ...limits[size - 1], ...options }), (group) => {
    const wait = Effect.flatMap(group.partition, ({ failures }) =>
      failures.length > 0 ? Effect.fail(asWaitError(failures)) : Effect.void
    )
    return [group, { ...group, wait }]
  })
