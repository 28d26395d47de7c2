/** Requests of the store protocol, for tests that speak to a server without the client. */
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
