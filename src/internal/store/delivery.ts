/**
 * Gets one message to the store and its reply back, through a short outage.
 *
 * At most one copy is live. Another copy is sent after a failure, with backoff. One is also sent in place of a copy
 * that has left the process and has met silence. The timers are real, since leases do not follow a `TestClock`.
 */
import * as Cause from "effect/Cause"
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Result from "effect/Result"
import type { Link, Tick, Watched } from "./link.ts"
import { LiveCopy } from "./liveCopy.ts"
import type { Copy, Undelivered } from "./protocol.ts"

/** A copy that was sent just before `outageLimit` passed still has this long to be answered. */
const shortestWaitMillis = 250
const firstBackoffMillis = 20
const longestBackoffMillis = 1000

/** Why a delivery gave up. `Corrupt`: the store failed on the state that it holds. */
export interface NoReply {
  readonly _tag: "Refused" | "NeverSent" | "MayBeApplied" | "Corrupt"
  readonly cause: unknown
}

/** What to deliver. The delivery calls `onReply` or `onNoReply`, once, unless it is stopped. */
export interface Message<Reply> {
  readonly send: (copy: Copy) => Effect.Effect<Reply, Undelivered>
  /** With `false`, the first failure ends the delivery. Silence is still met with another copy. */
  readonly retriesFailures: boolean
  /** For how long the store can tell a second copy from a new message. */
  readonly rememberedMillis: number
  readonly onReply: (reply: Reply) => void
  readonly onNoReply: (noReply: NoReply) => void
}

/** A defect or an interruption says nothing about what the store did. */
const toUndelivered = (cause: Cause.Cause<Undelivered>): Undelivered =>
  Result.getOrElse(Cause.findError(cause), () => ({ diagnosis: "unanswered", cause: Cause.squash(cause) }))

export class Delivery<Reply> implements Watched {
  readonly startedAt: number = performance.now()
  readonly #link: Link
  readonly #message: Message<Reply>
  /** When the outage began, as far as this delivery can tell. It gives up `outageLimit` after that. */
  #outageSince = this.startedAt
  /** There is none during a backoff, and none once the delivery has ended. */
  #copy: LiveCopy | undefined
  #backoff: ReturnType<typeof setTimeout> | undefined
  #copies = 0
  #silentCopies = 0
  /** The `madeAt` of the first copy that may have been applied. That wall-clock time counts a machine's sleep too. */
  #mayBeAppliedSince: number | undefined
  #latestFailure: Undelivered | undefined

  constructor(link: Link, message: Message<Reply>) {
    this.#link = link
    this.#message = message
  }

  /** A store inside the process answers before this returns. */
  start(): void {
    this.#link.watch(this)
    this.#sendCopy()
  }

  /** Ends the delivery, and calls neither `onReply` nor `onNoReply`. */
  stop(): void {
    this.#link.unwatch(this)
    clearTimeout(this.#backoff)
    this.#interruptCopy(false)
  }

  onClose(): void {
    this.#giveUp()
  }

  onTick(tick: Tick): void {
    const { now, repliedDeliveryStartedAt, stalledMillis } = tick
    // If an older delivery has got its reply, this one is only waiting its turn, so there is no outage yet. Time for
    // which this process was stalled is no part of an outage either.
    const isQueueMoving = repliedDeliveryStartedAt <= this.startedAt
    this.#outageSince = isQueueMoving ? now : Math.min(now, this.#outageSince + stalledMillis)
    if (this.#copy === undefined) return

    const isOutOfTime = this.#millisLeft() === 0
    const silentMillis = this.#copy.silentMillisAt(tick)
    // A copy that still waits in this process cannot have met silence, so only `outageLimit` applies to that copy.
    if (silentMillis === undefined) {
      if (isOutOfTime) this.#giveUp()
      return
    }
    // Each silence doubles the wait, so that a store which is slower than `silenceMillis` gets to answer a later copy.
    const patienceMillis = isOutOfTime ? shortestWaitMillis : this.#link.silenceMillis * 2 ** this.#silentCopies
    if (silentMillis < patienceMillis) return
    this.#silentCopies++
    this.#interruptCopy(true)
    this.#sendAnotherCopy()
  }

  #millisLeft(): number {
    return Math.max(0, this.#outageSince + this.#link.outageMillis - performance.now())
  }

  #sendCopy(): void {
    const copy = new LiveCopy(this.#link, { followsUnconfirmed: this.#mayBeAppliedSince !== undefined })
    this.#copy = copy
    this.#copies++
    copy.run(this.#message.send(copy), (exit) => {
      if (this.#copy === copy) this.#onExit(copy, exit)
    })
  }

  #sendAnotherCopy(): void {
    // However short `outageLimit` is, a second copy is sent, since that copy may get a better connection.
    const isOutOfTime = this.#millisLeft() === 0 && this.#copies > 1
    // A store that has forgotten the message would apply it again.
    const mayBeForgotten = Date.now() > (this.#mayBeAppliedSince ?? Infinity) + this.#message.rememberedMillis
    if (isOutOfTime || mayBeForgotten) this.#giveUp()
    else this.#sendCopy()
  }

  #interruptCopy(isSilent: boolean): void {
    const copy = this.#copy
    if (copy === undefined) return
    this.#copy = undefined
    this.#recordUnconfirmed(copy)
    copy.interrupt({ isSilent })
  }

  #recordUnconfirmed(copy: LiveCopy): void {
    if (copy.mayApply) this.#mayBeAppliedSince ??= copy.madeAt
  }

  #onExit(copy: LiveCopy, exit: Exit.Exit<Reply, Undelivered>): void {
    this.#copy = undefined
    if (exit._tag === "Failure") return this.#onFailure(copy, toUndelivered(exit.cause))
    copy.onAnswered()
    this.#link.recordReply(this)
    this.stop()
    this.#message.onReply(exit.value)
  }

  #onFailure(copy: LiveCopy, failure: Undelivered): void {
    const { diagnosis } = failure
    this.#latestFailure = failure
    if (diagnosis !== "refused" && diagnosis !== "refused for now") this.#recordUnconfirmed(copy)
    const mayBeTemporary = diagnosis === "refused for now" || diagnosis === "unanswered"
    if (!mayBeTemporary || !this.#message.retriesFailures) return this.#giveUp()

    const longest = Math.min(longestBackoffMillis, firstBackoffMillis * 2 ** this.#copies)
    // Between half and all of `longest`, so that processes which failed together do not retry together.
    const jittered = longest * (0.5 + Math.random() / 2)
    this.#backoff = setTimeout(() => this.#sendAnotherCopy(), Math.min(jittered, this.#millisLeft()))
  }

  #giveUp(): void {
    this.stop()
    this.#message.onNoReply({ _tag: this.#whyNoReply(), cause: this.#latestFailure?.cause })
  }

  #whyNoReply(): NoReply["_tag"] {
    if (this.#latestFailure?.diagnosis === "corrupt") return "Corrupt"
    if (this.#mayBeAppliedSince !== undefined) return "MayBeApplied"
    return this.#latestFailure === undefined ? "NeverSent" : "Refused"
  }
}
