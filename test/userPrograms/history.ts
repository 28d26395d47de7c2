/** What really happened in one run, as the program saw it. A moment is a place in the order of events. */
import type { Exit } from "effect"

/** The moment of what has not happened. */
export const never = Infinity

export interface Work {
  readonly label: string
  readonly handle: number
  /** The forks that it runs under, itself included if it is one. */
  forks: ReadonlyArray<Work>
  /** The checkpoint was taken, if at all, between these two. */
  readonly askedAt: number
  takenAt: number
  startedAt: number
  /** The end of the work's own effect, finalizers included. */
  endedAt: number
  exit?: Exit.Exit<unknown, unknown>
  /** The end of the call or the fiber around the effect, which can be interrupted before or after it. */
  returnedAt: number
  outerExit?: Exit.Exit<unknown, unknown>
  isRefused: boolean
  readonly isInStream: boolean
  /** The program did something that can have interrupted it, so an interruption need not be the library's. */
  isDisturbed: boolean
}

export interface Wait {
  readonly handle: number
  readonly startedAt: number
  endedAt: number
  /** `"success"`, `"interrupted"`, `"abandoned"` for a drain that gave up, or the error's tag. */
  outcome?: string
  /** The tag of a `WaitError`'s reason. */
  reason?: string
  /** The labels that the error lists as failed. */
  blamed: ReadonlyArray<string>
  message: string
}

export interface Span {
  readonly startedAt: number
  endedAt: number
}

/** An error that the program raised. Its message is unique, so it can be found in any text. */
export class Fault extends Error {
  constructor(moment: number) {
    super(`fault(${moment})`)
    // A store cuts a long cause.
    this.stack = this.message
  }
}

export class History {
  readonly works: Array<Work> = []
  readonly waits: Array<Wait> = []
  readonly resets: Array<Span> = []
  /** The calls of `cancel` and `drain`, without those that said they changed nothing. */
  readonly cancels = new Set<Span>()
  readonly logs: Array<string> = []
  readonly events: Array<string> = []
  hasLetGo = false

  /** Records an event and returns its moment. */
  note(event: string) {
    return this.events.push(event)
  }
}
