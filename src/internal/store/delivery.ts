/**
 * Gets one request to the store and its reply back, through a short outage.
 *
 * A command that was written has no timeout, so silence is met by sending another copy. Earlier copies stay alive,
 * because the store may only be slow. The timers are real ones: leases run on the store's clock, not on a `TestClock`.
 */
import * as Cause from "effect/Cause"
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Result from "effect/Result"
import type { Reply, Request, Server, Undelivered } from "./protocol.ts"

const silenceMillis = 2000
/** Even a copy that is sent just before `outageLimit` gets this long. */
const shortestWaitMillis = 250
const firstBackoffMillis = 20
const longestBackoffMillis = 1000

/** What all deliveries to one store share. */
export interface Link {
  readonly server: Server
  readonly outageMillis: number
  /** Starts a fiber with the services of the store's layer. */
  readonly runFork: <A, E>(effect: Effect.Effect<A, E>) => Fiber.Fiber<A, E>
  /** The store's clock less this machine's, as of the latest reply. */
  clockOffset: number
}

/** Why a delivery gave up. `Corrupt`: the store failed on the state that it holds. */
export interface NoReply {
  readonly _tag: "NotApplied" | "MayBeApplied" | "Corrupt"
  readonly cause: unknown
}

/** A delivery calls one of these, once, unless it is stopped. */
export interface Receiver {
  onReply(reply: Reply): void
  onNoReply(noReply: NoReply): void
}

const stale: Undelivered = { diagnosis: "refused for now", cause: new Error("The request took too long to arrive") }

/** A defect or an interruption says nothing about what the store did. */
const toUndelivered = (cause: Cause.Cause<Undelivered>): Undelivered =>
  Result.getOrElse(Cause.findError(cause), () => ({ diagnosis: "unanswered", cause: Cause.squash(cause) }))

export class Delivery {
  readonly #link: Link
  readonly #request: Request
  readonly #receiver: Receiver
  readonly #giveUpAt: number
  /** When the store may have forgotten the request. By the wall clock, which also runs while the machine sleeps. */
  readonly #forgottenAt: number
  #copies = 0
  /** How many of the copies the store is known not to have applied. */
  #refusedCopies = 0
  #latestCause: unknown
  #resendAt = Infinity
  #backoff: ReturnType<typeof setTimeout> | undefined
  #isStopped = false

  constructor(link: Link, request: Request, receiver: Receiver) {
    this.#link = link
    this.#request = request
    this.#receiver = receiver
    this.#giveUpAt = performance.now() + link.outageMillis
    this.#forgottenAt = Date.now() + request.memoryMillis / 2
  }

  /** A store inside the process answers before this returns. */
  start(): void {
    this.#sendCopy()
  }

  /** The client's one timer calls this, which saves a timer for each request. */
  resendIfSilent(now: number): void {
    if (now >= this.#resendAt) this.#sendCopy()
  }

  stop(): void {
    this.#isStopped = true
    clearTimeout(this.#backoff)
  }

  #sendCopy(): void {
    const { clockOffset, runFork, server } = this.#link
    const now = performance.now()
    clearTimeout(this.#backoff)
    // A process that was stalled past the limit still gets a second try.
    if (now >= this.#giveUpAt && this.#copies > 1) return this.#giveUp()
    this.#copies++
    const copy = this.#copies
    this.#resendAt = now + Math.min(silenceMillis, Math.max(this.#giveUpAt - now, shortestWaitMillis))
    // A store that has forgotten the request would apply it again.
    if (copy > 1 && Date.now() > this.#forgottenAt) return
    runFork(server.send(this.#request, Date.now() + clockOffset)).addObserver((exit) => this.#onExit(copy, exit))
  }

  #onExit(copy: number, exit: Exit.Exit<Reply, Undelivered>): void {
    if (this.#isStopped) return
    if (exit._tag === "Failure") return this.#onUndelivered(copy, toUndelivered(exit.cause))
    const reply = exit.value
    if (!("refusal" in reply)) {
      this.#link.clockOffset = reply.now - Date.now()
    } else if (reply.refusal === "Stale") {
      this.#link.clockOffset = Number(reply.detail) - Date.now()
      return this.#onUndelivered(copy, stale)
    }
    this.stop()
    this.#receiver.onReply(reply)
  }

  #onUndelivered(copy: number, { cause, diagnosis }: Undelivered): void {
    this.#latestCause = cause
    if (diagnosis === "refused" || diagnosis === "refused for now") this.#refusedCopies++
    if (diagnosis === "corrupt") return this.#giveUp("Corrupt")
    if (diagnosis === "refused" || diagnosis === "stopped halfway") return this.#giveUp()
    // Otherwise a later copy is under way already.
    if (copy === this.#copies) this.#resendAfterBackoff()
  }

  #resendAfterBackoff(): void {
    const longest = Math.min(longestBackoffMillis, firstBackoffMillis * 2 ** this.#copies)
    const jittered = longest * (0.5 + Math.random() / 2)
    const millisLeft = Math.max(0, this.#giveUpAt - performance.now())
    this.#resendAt = Infinity
    this.#backoff = setTimeout(() => this.#sendCopy(), Math.min(jittered, millisLeft))
  }

  #giveUp(_tag: NoReply["_tag"] = this.#refusedCopies === this.#copies ? "NotApplied" : "MayBeApplied"): void {
    this.stop()
    this.#receiver.onNoReply({ _tag, cause: this.#latestCause })
  }
}
