/**
 * Gets one request to Redis and its reply back, through a short outage.
 *
 * A written command has no timeout, so silence is met by sending the request again. Earlier attempts stay alive,
 * because Redis may only be slow. The timers are real ones: leases run on the store's clock, not on a `TestClock`.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { Redis } from "effect/persistence/Redis"
import { toHex } from "../distributed/names.ts"
import { script } from "./lua/script.ts"
import * as Replies from "./replies.ts"

const silenceMillis = 2000
const shortestAttemptMillis = 250
const firstBackoffMillis = 20
const longestBackoffMillis = 1000

/** `refused`: no attempt has run. `unknown`: one may have. `corrupt`: Redis choked on what is stored. */
export type FailureKind = "refused" | "unknown" | "corrupt"

export interface Exchange {
  readonly id: string
  readonly keys: ReadonlyArray<string>
  readonly request: string
  readonly onReply: (reply: Replies.Answer | Replies.Refusal) => void
  readonly onFailure: (kind: FailureKind, cause: unknown) => void
}

export interface Flight {
  /** Sends the request again if it has gone unanswered. The hub's timer calls this, which saves a timer for each. */
  readonly check: (now: number) => void
  readonly stop: () => void
}

export type Send = (exchange: Exchange) => Flight

/** What an error says of its attempt: whether the script can have written, and whether another try can do better. */
type Diagnosis = "refused for now" | "refused" | "stopped halfway" | "corrupt" | "unanswered"

const diagnose = (cause: unknown): Diagnosis => {
  const message = cause instanceof Error ? cause.message : ""
  // Inside a script, these come before its first write or not at all.
  if (
    /\b(OOM|READONLY|NOREPLICAS|MISCONF)\b|^(NOSCRIPT|LOADING|BUSY|TRYAGAIN|CLUSTERDOWN|MASTERDOWN)\b/.test(message)
  ) {
    return "refused for now"
  }
  if (/ACL failure in script|executing the script can't/.test(message)) {
    return /'(time|hmget)'/i.test(message) ? "refused" : "stopped halfway"
  }
  if (/^(NOPERM|NOAUTH|WRONGPASS|CROSSSLOT|ERR unknown command)\b/.test(message)) return "refused"
  return /\bWRONGTYPE\b|^ERR.*user_script/.test(message) ? "corrupt" : "unanswered"
}

export const makeSend = Effect.fnUntraced(function* (
  redis: Redis["Service"],
  outageMillis: number,
  memoryMillis: number
) {
  const run = Effect.runForkWith(yield* Effect.context<never>())
  const digest = yield* Effect.promise(() => crypto.subtle.digest("SHA-1", new TextEncoder().encode(script)))
  const sha = toHex(new Uint8Array(digest))
  /** The store's clock less this machine's. Each attempt says when it was sent, by the store's clock. */
  let clockOffset = 0
  let hasPermissions = false

  const send: Send = ({ id, keys, onFailure, onReply, request }) => {
    const giveUpAt = performance.now() + outageMillis
    // By the wall clock, which also runs while the machine is suspended.
    const forgottenAt = Date.now() + memoryMillis / 2
    let timer: ReturnType<typeof setTimeout> | undefined
    let resendAt = Infinity
    let attempts = 0
    let refusals = 0
    let over = false
    let cause: unknown
    const stop = (): void => {
      over = true
      clearTimeout(timer)
    }
    const fail = (kind: FailureKind = refusals === attempts ? "refused" : "unknown"): void => {
      stop()
      onFailure(kind, cause)
    }

    /** Returns what is wrong with the reply, if it does not answer the request. */
    const take = (text: unknown): Diagnosis | undefined => {
      let reply: Replies.Answer | Replies.Refusal
      try {
        const json = JSON.parse(String(text)) as Record<string, unknown>
        if (json.id !== id) return ((cause = new Error("The reply was to another request")), "unanswered")
        reply = Replies.reply(json)
      } catch (error) {
        return ((cause = error), "corrupt")
      }
      if ("refusal" in reply && reply.refusal === "Denied") {
        return ((cause = new Error(`The user may not run ${reply.detail}`)), "refused")
      }
      if ("refusal" in reply && reply.refusal === "Stale") {
        clockOffset = Number(reply.detail) - Date.now()
        return ((cause = new Error("The request took too long to arrive")), "refused for now")
      }
      if ("now" in reply) [clockOffset, hasPermissions] = [reply.now - Date.now(), true]
      stop()
      onReply(reply)
    }

    // `EVAL` also loads the script, and in a cluster it does so on the node that lacks it.
    const attempt = (command: "EVAL" | "EVALSHA" = "EVALSHA"): void => {
      const now = performance.now()
      const left = giveUpAt - now
      clearTimeout(timer)
      // A process that was stalled past the limit still gets a second try.
      if (left <= 0 && attempts > 1) return fail()
      const number = ++attempts
      resendAt = now + Math.min(silenceMillis, Math.max(left, shortestAttemptMillis))
      // After a long freeze the store may have forgotten the request, and would apply it again.
      if (Date.now() > forgottenAt) return
      const stamp = [String(Date.now() + clockOffset), hasPermissions ? "0" : "1"]
      const sending = redis.send(
        command,
        command === "EVAL" ? script : sha,
        `${keys.length}`,
        ...keys,
        request,
        ...stamp
      )
      run(sending).addObserver((exit) => {
        if (over) return
        if (exit._tag === "Failure") {
          const error = Cause.squash(exit.cause)
          cause = (error as { readonly cause?: unknown } | undefined)?.cause ?? error
        }
        const diagnosis = exit._tag === "Success" ? take(exit.value) : diagnose(cause)
        if (diagnosis === undefined) return
        if (diagnosis === "corrupt") return fail("corrupt")
        if (diagnosis === "refused" || diagnosis === "refused for now") refusals++
        if (diagnosis === "refused" || diagnosis === "stopped halfway") return ((hasPermissions = false), fail())
        if (number !== attempts) return
        if (cause instanceof Error && cause.message.startsWith("NOSCRIPT") && command !== "EVAL") return attempt("EVAL")
        resendAt = Infinity
        const backoff = Math.min(longestBackoffMillis, firstBackoffMillis * 2 ** attempts) * (0.5 + Math.random() / 2)
        timer = setTimeout(attempt, Math.min(backoff, Math.max(0, giveUpAt - performance.now())))
      })
    }
    attempt()
    return { stop, check: (now) => (now >= resendAt ? attempt() : undefined) }
  }
  return send
})
