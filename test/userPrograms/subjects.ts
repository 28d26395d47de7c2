/** The primitives under test, by what their manual pages promise. To add one, add a row here and to each back end. */
import type { Effect } from "effect"
import type { Program } from "./program.ts"

export interface Subject {
  readonly kind: "group" | "latch" | "event" | "shutdown" | "pool" | "barrier" | "tasks"
  readonly policies: ReadonlyArray<Program["onFailure"]>
  /** Multiplies the number of runs. */
  readonly share: number
  /** A wait is for the work so far, for all work that is ever accepted, for the first `size`, or for `size` arrivals. */
  readonly covers: "soFar" | "all" | "quorum" | "arrivals"
  /** Gives up the creator's hold. */
  readonly letGo?: "decrement" | "drain"
  readonly needsFibers?: boolean
  readonly open?: (made: any) => Effect.Effect<any, any, any>
}

const policies = ["collect", "collect", "failFast", "failFast", "ignore"] as const

export const subjects: Record<string, Subject> = {
  WaitGroup: { kind: "group", policies: ["collect", "collect", "collect", "ignore"], share: 2, covers: "soFar" },
  "WaitGroup with failFast": { kind: "group", policies: ["failFast"], share: 4, covers: "soFar" },
  CountdownLatch: { kind: "latch", policies, share: 1, covers: "quorum" },
  CountdownEvent: { kind: "event", policies, share: 1, covers: "all", letGo: "decrement" },
  ShutdownBarrier: { kind: "shutdown", policies, share: 1, covers: "all", letGo: "drain" },
  PoolBarrier: { kind: "pool", policies, share: 1, covers: "all", open: (pool) => pool.activate },
  Barrier: { kind: "barrier", policies: ["collect"], share: 1, covers: "arrivals" },
  TaskGroup: { kind: "tasks", policies: ["collect", "failFast"], share: 4, covers: "all", needsFibers: true }
}
