/** The checkpoints that were taken through one handle and have not settled, oldest first, and their forks. */
import type { AnyFiber } from "./currentFiber.ts"
import type { AnyBackend, Counted } from "./backend.ts"
import { type Linked, List } from "./list.ts"
import { interruptAll } from "./scheduling.ts"
import { markStopped, type Status } from "./status.ts"

/** Where a checkpoint's work runs. See `nesting.ts`. */
export interface Nesting {
  readonly checkpoint: OpenCheckpoint
  readonly backend: AnyBackend
  /** The nesting that `checkpoint` was taken under. It can belong to another primitive. */
  outer: Nesting | undefined
  /** The fiber that runs the work of a `fork`, `track` or `use`, or that called `checkpoint()`. */
  fiber: AnyFiber | undefined
  /** At a barrier: the generation in which this member has arrived. */
  arrivedIn: number | undefined
  /** Whether the work is that of a `background`, which its caller does not wait for. */
  isBackground: boolean
}

export interface OpenCheckpoint extends Counted, Linked<OpenCheckpoint> {
  /** When the checkpoint was taken, as a `stamp` from `age.ts`. */
  readonly since: number
  readonly status: Status
  /** The fiber that `fork` started for the checkpoint's work. */
  fiber: AnyFiber | undefined
  nesting: Nesting | undefined
}

/** An open checkpoint whose work has a fiber of its own, which the primitive can interrupt. */
export type Fork = OpenCheckpoint & { readonly fiber: AnyFiber }

export const isFork = (checkpoint: OpenCheckpoint): checkpoint is Fork => checkpoint.fiber !== undefined

export class OpenCheckpoints extends List<OpenCheckpoint> {
  /** How many of the checkpoints are forks. */
  forks = 0

  withForks(test: (fork: Fork) => boolean): Array<Fork> {
    // With `this.forks` as its limit, `select` stops at the last fork. In a task group, that skips the many checkpoints
    // of tasks that are still waiting for a slot.
    const forks = this.select(isFork, this.forks) as Array<Fork>
    return forks.filter(test)
  }

  /** Interrupts those of `forks` that are not stopped yet. The default is every fork that a drain has not spared. */
  stop(forks: ReadonlyArray<Fork> = this.withForks(({ status }) => status !== "spared")): void {
    const running = forks.filter(({ status }) => status !== "stopped")
    for (const fork of running) markStopped(fork)
    interruptAll(running.map(({ fiber }) => fiber))
  }
}
