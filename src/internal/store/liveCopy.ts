/** The one copy of a request that a delivery has with the server, and how long that copy has been silent. */
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type { Link, Tick } from "./link.ts"
import type { Copy } from "./protocol.ts"

/** The command that a copy has sent, and that has no answer yet. */
interface Command {
  /** By `performance.now`. */
  readonly sentAt: number
  /** Silence counts from here. It starts at `sentAt`, and moves on while the queue moves or this process is stalled. */
  silentSince: number
}

export class LiveCopy implements Copy {
  /** By this machine's wall clock. */
  readonly madeAt: number = Date.now()
  /** `madeAt` by the store's clock. */
  readonly sentAt: number
  readonly followsUnconfirmed: boolean
  isSilent = false
  /** Whether the server has sent a command that can change the store. */
  mayApply = false
  readonly #link: Link
  /** There is none while the copy waits in this process. */
  #command: Command | undefined
  #fiber: Fiber.Fiber<unknown, unknown> | undefined

  constructor(link: Link, { followsUnconfirmed }: Pick<Copy, "followsUnconfirmed">) {
    this.#link = link
    this.followsUnconfirmed = followsUnconfirmed
    this.sentAt = this.madeAt + link.clockOffset
  }

  run<A, E>(sending: Effect.Effect<A, E>, onExit: (exit: Exit.Exit<A, E>) => void): void {
    const fiber = this.#link.runFork(sending)
    this.#fiber = fiber
    fiber.addObserver(onExit)
  }

  readonly onSent: Copy["onSent"] = (command) => {
    // A server sends a copy's next command only once the previous one is answered.
    this.onAnswered()
    const now = performance.now()
    this.#command = { sentAt: now, silentSince: now }
    if (command?.mayApply !== false) this.mayApply = true
  }

  readonly onQueued = (): void => {
    this.#command = undefined
  }

  onAnswered(): void {
    if (this.#command === undefined) return
    this.#link.recordAnswer(this.#command.sentAt, performance.now() - this.#command.silentSince)
    this.#command = undefined
  }

  /** Updates `silentSince`, and returns how long the copy has been silent, or `undefined` if it has no command out. */
  silentMillisAt({ answeredCommandSentAt, now, stalledMillis }: Tick): number | undefined {
    const command = this.#command
    if (command === undefined) return undefined
    // A command that was sent no later than this one has just been answered, so this one may only be queued behind it.
    const isQueueMoving = answeredCommandSentAt <= command.sentAt
    command.silentSince = isQueueMoving ? now : Math.min(now, command.silentSince + stalledMillis)
    return now - command.silentSince
  }

  /** Nobody awaits the interruption, since a driver can take seconds to cancel a statement on a silent connection. */
  interrupt({ isSilent }: { readonly isSilent: boolean }): void {
    this.isSilent = isSilent
    this.#command = undefined
    this.#fiber?.interruptUnsafe()
  }
}
