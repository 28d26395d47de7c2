/**
 * Gets one request to the store and its reply back, through a short outage.
 *
 * A command that was written has no timeout, so silence is met by sending it again. Earlier attempts stay alive,
 * because the store may only be slow. The timers are real ones: leases run on the store's clock, not on a `TestClock`.
 */
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import type { Reply, Request, Server, Undelivered } from "./protocol.ts"

const silenceMillis = 2000
const shortestAttemptMillis = 250
const firstBackoffMillis = 20
const longestBackoffMillis = 1000

/** `refused`: no attempt has run. `unknown`: one may have. `corrupt`: the store choked on what it holds. */
export type OnFailure = (kind: "refused" | "unknown" | "corrupt", cause: unknown) => void

export interface Retrying {
  /** Sends the request again if it has gone unanswered. The client's timer calls this, which saves a timer for each. */
  readonly check: (now: number) => void
  readonly stop: () => void
}

export type Send = (request: Request, onReply: (reply: Reply) => void, onFailure: OnFailure) => Retrying

const stale: Undelivered = { diagnosis: "refused for now", cause: new Error("The request took too long to arrive") }

export const makeSend = (server: Server, context: Context.Context<never>, outageMillis: number): Send => {
  const run = Effect.runForkWith(context)
  /** The store's clock less this machine's. */
  let clockOffset = 0

  return (request, onReply, onFailure) => {
    const giveUpAt = performance.now() + outageMillis
    // By the wall clock, which also runs while the machine is suspended.
    const forgottenAt = Date.now() + request.memoryMillis / 2
    let timer: ReturnType<typeof setTimeout> | undefined
    let [resendAt, attempts, refusals, over] = [Infinity, 0, 0, false]
    let cause: unknown
    const stop = (): void => {
      over = true
      clearTimeout(timer)
    }
    const fail = (isCorrupt: boolean): void => {
      stop()
      onFailure(isCorrupt ? "corrupt" : refusals === attempts ? "refused" : "unknown", cause)
    }

    const missed = (number: number, { diagnosis, cause: latest }: Undelivered): void => {
      cause = latest
      if (diagnosis === "refused" || diagnosis === "refused for now") refusals++
      if (diagnosis !== "refused for now" && diagnosis !== "unanswered") return fail(diagnosis === "corrupt")
      if (number !== attempts) return
      resendAt = Infinity
      const backoff = Math.min(longestBackoffMillis, firstBackoffMillis * 2 ** attempts) * (0.5 + Math.random() / 2)
      timer = setTimeout(attempt, Math.min(backoff, Math.max(0, giveUpAt - performance.now())))
    }

    const attempt = (): void => {
      const now = performance.now()
      clearTimeout(timer)
      // A process that was stalled past the limit still gets a second try.
      if (now >= giveUpAt && attempts > 1) return fail(false)
      const number = ++attempts
      resendAt = now + Math.min(silenceMillis, Math.max(giveUpAt - now, shortestAttemptMillis))
      // After a long freeze the store may have forgotten the request, and would apply it again.
      if (number > 1 && Date.now() > forgottenAt) return
      run(server.send(request, Date.now() + clockOffset)).addObserver((exit) => {
        if (over) return
        if (exit._tag === "Failure") {
          const unexpected = (): Undelivered => ({ diagnosis: "unanswered", cause: Cause.squash(exit.cause) })
          return missed(number, Result.getOrElse(Cause.findError(exit.cause), unexpected))
        }
        const reply = exit.value
        const isStale = "refusal" in reply && reply.refusal === "Stale"
        if (isStale || "now" in reply) clockOffset = ("now" in reply ? reply.now : Number(reply.detail)) - Date.now()
        if (isStale) return missed(number, stale)
        stop()
        onReply(reply)
      })
    }
    attempt()
    return { stop, check: (now) => (now >= resendAt ? attempt() : undefined) }
  }
}
