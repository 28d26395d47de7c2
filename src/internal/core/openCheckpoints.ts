/** The checkpoints that were taken through one handle and have not settled, oldest first, and their forks. */
import type { AnyFiber } from "./currentFiber.ts"
import type { AnyBackend, Counted } from "./backend.ts"
import { type Linked, List } from "./list.ts"
import { interruptAll } from "./scheduling.ts"

/**
 * - `"closed"`: not issued yet, or settled.
 * - `"free"`: whoever has it settles it.
 * - `"bound"`: its scope settles it, or the failure of the fiber that took it.
 * - `"starting"`: bound, and `use` was called but its effect has not started.
 * - `"handedOff"`: another thread or process was given it, so the success of a `use` around that settles nothing.
 * - `"stopped"`: the primitive has interrupted its fork.
 * - `"spared"`: its fork runs the drain that stops the others.
 */
export type Status = "closed" | "free" | "bound" | "starting" | "handedOff" | "stopped" | "spared"

/** Where a checkpoint's work runs. See `nesting.ts`. */
export interface Nesting {
  readonly checkpoint: OpenCheckpoint
  readonly backend: AnyBackend
  outer: Nesting | undefined
  /** The fiber that runs the work of a `fork`, `track` or `use`. */
  fiber: AnyFiber | undefined
  /** The generation in which this member has arrived. */
  arrivedIn: number | undefined
}

export interface OpenCheckpoint extends Counted, Linked<OpenCheckpoint> {
  readonly since: number
  status: Status
  /** The fiber that `fork` started for it. */
  fiber: AnyFiber | undefined
  nesting: Nesting | undefined
}

export class OpenCheckpoints extends List<OpenCheckpoint> {
  forks = 0

  withForks(test: (fork: OpenCheckpoint) => boolean): Array<OpenCheckpoint> {
    return this.select((checkpoint) => checkpoint.fiber !== undefined, this.forks).filter(test)
  }

  stop(forks: ReadonlyArray<OpenCheckpoint> = this.withForks(({ status }) => status !== "spared")): void {
    const running = forks.filter(({ status }) => status !== "stopped")
    for (const fork of running) fork.status = "stopped"
    interruptAll(running.map(({ fiber }) => fiber!))
  }
}
