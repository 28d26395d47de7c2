/** Requests of the store protocol, for tests that speak to a server without the client. */
import { Effect } from "effect"
import { nothingSeen } from "../../../src/internal/store/protocol.ts"

let sessions = 0

/** The first request of a new session. */
export const requestOf = (name: string, operations, fields = {}): any => ({
  name,
  expects: operations[0][1]?.kind === "Batch" ? "batch" : "either",
  session: `s${++sessions}`,
  sequence: 1,
  instance: "",
  round: -1,
  lease: "",
  leaseMillis: 1000,
  retentionMillis: 1_000_000,
  memoryMillis: 10_000,
  seen: nothingSeen,
  operations,
  ...fields
})

export const joining = (kind: string, size: number, fields = {}) => [
  "join",
  {
    instance: "one",
    kind,
    size,
    onFailure: "collect",
    onInterrupt: "withdraw",
    onLeave: "continue",
    whileDraining: "accept",
    ...(kind === "Batch" && { batch: { topic: "topic", idleMillis: 5000, retentionMillis: 1_000_000 } }),
    ...fields
  }
]

export const definition = { topic: "topic", hasData: true, hasValues: true }

/** The `join` of a batch that matches `definition`. */
export const joiningDefined = (settings = {}, fields = {}) => {
  const { topic, ...flags } = definition
  const batch = { topic, idleMillis: 5000, retentionMillis: 1_000_000, definition: flags, ...settings }
  return [...joining("Batch", 0, { batch, ...fields }), '{"customer":[]}']
}

/** Every page of a batch's jobs. `ask` sends one operation, and yields its result. */
export const pagesOf = Effect.fnUntraced(function* (ask: (operation) => Effect.Effect<any, any>, from = "") {
  const pages = [yield* ask(["jobs", from])]
  while (pages.at(-1).next !== undefined) pages.push(yield* ask(["jobs", pages.at(-1).next]))
  return pages
})

export const jobsIn = (pages) => pages.flatMap(({ jobs }) => jobs).sort((a, b) => (a.key < b.key ? -1 : 1))
