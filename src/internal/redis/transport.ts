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

const silenceMillis = 2000
const shortestAttemptMillis = 250
const firstBackoffMillis = 20
const longestBackoffMillis = 1000

export interface Exchange {
  readonly keys: ReadonlyArray<string>
  readonly request: string
  /** Returns `false` for a reply that belongs to another request. */
  readonly onReply: (reply: unknown) => boolean
  /** `rejected`: Redis will never take this request. `corrupt`: it choked on what is stored. */
  readonly onFailure: (kind: "silent" | "rejected" | "corrupt", cause: unknown) => void
}

export interface Flight {
  /** Sends the request again if it has gone unanswered. The hub's timer calls this, which saves a timer for each. */
  readonly check: (now: number) => void
  readonly stop: () => void
}

export type Send = (exchange: Exchange) => Flight

const kindOf = (cause: unknown): "rejected" | "corrupt" | undefined => {
  const message = cause instanceof Error ? cause.message : ""
  if (/^(NOPERM|NOAUTH|WRONGPASS|CROSSSLOT|ERR unknown command)\b|can't run this command/.test(message))
    return "rejected"
  return /\bWRONGTYPE\b|^ERR.*user_script/.test(message) && !/\b(OOM|READONLY|NOREPLICAS|MISCONF)\b/.test(message)
    ? "corrupt"
    : undefined
}

export const makeSend = Effect.fnUntraced(function* (
  redis: Redis["Service"],
  outageMillis: number,
  memoryMillis: number
) {
  const run = Effect.runForkWith(yield* Effect.context<never>())
  const digest = yield* Effect.promise(() => crypto.subtle.digest("SHA-1", new TextEncoder().encode(script)))
  const sha = toHex(new Uint8Array(digest))

  const send: Send = ({ keys, onFailure, onReply, request }) => {
    const giveUpAt = performance.now() + outageMillis
    // By the wall clock, which also runs while the machine is suspended.
    const forgottenAt = Date.now() + memoryMillis / 2
    let timer: ReturnType<typeof setTimeout> | undefined
    let resendAt = Infinity
    let attempts = 0
    let mayHaveRun = false
    let over = false
    let cause: unknown
    const stop = (): void => {
      over = true
      clearTimeout(timer)
    }

    // `EVAL` also loads the script, and in a cluster it does so on the node that lacks it.
    const attempt = (command: "EVAL" | "EVALSHA" = "EVALSHA"): void => {
      const now = performance.now()
      const left = giveUpAt - now
      clearTimeout(timer)
      // A process that was stalled past the limit still gets a second try.
      if (left <= 0 && attempts > 1) {
        stop()
        return onFailure("silent", cause)
      }
      mayHaveRun ||= attempts > 0 && command !== "EVAL"
      const number = ++attempts
      resendAt = now + Math.min(silenceMillis, Math.max(left, shortestAttemptMillis))
      // After a long freeze the store may have forgotten the request, and would apply it again.
      if (Date.now() > forgottenAt) return
      const sending = redis.send(command, command === "EVAL" ? script : sha, String(keys.length), ...keys, request)
      run(sending).addObserver((exit) => {
        if (over) return
        if (exit._tag === "Success" && onReply(exit.value)) return stop()
        const error = exit._tag === "Failure" ? Cause.squash(exit.cause) : new Error("The reply was to another request")
        cause = (error as { readonly cause?: unknown } | undefined)?.cause ?? error
        const kind = kindOf(cause)
        if (kind !== undefined) {
          stop()
          return onFailure(kind === "rejected" && mayHaveRun ? "silent" : kind, cause)
        }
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
