/** The store inside the process: its names, and when they are forgotten. It keeps time by the layer's `Clock`. */
import type * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Rules } from "../../../rules/rules.ts"
import type { AnyFiber } from "../../../shared/answer.ts"
import { defaultRetentionMillis } from "../client/client.ts"
import { serve } from "../engine/serve.ts"
import type { OnHint, Reply, Request, Server } from "../protocol.ts"
import { MemoryStorage } from "./memoryStorage.ts"

interface Named {
  readonly storage: MemoryStorage
  expiresAt: number
  /** It acts on the next deadline, since no session polls. */
  timer?: { readonly at: number; readonly fiber: AnyFiber } | undefined
}

export const makeMemoryServer = (clock: Clock.Clock, rulesOf: (kind: string) => Rules): Server => {
  const names = new Map<string, Named>()
  const users = new Map<string, number>()
  /** When each name was last in use, oldest first. */
  const idleSince = new Map<string, number>()
  let onHint: OnHint | undefined

  const forgetExpired = (now: number): void => {
    for (const [name, since] of idleSince) {
      if (now - since < defaultRetentionMillis) return
      if ((names.get(name)?.expiresAt ?? 0) <= now && idleSince.delete(name)) names.delete(name)
    }
  }

  const setTimer = (named: Named, at: number, request: Request): void => {
    if (at === (named.timer?.at ?? 0)) return
    const earlier = named.timer?.fiber
    const look: Request = { ...request, session: "", round: -1, lease: "", retentionMillis: 0, operations: [["read"]] }
    const sleeping = clock.sleep(Duration.millis(Math.max(0, at - clock.currentTimeMillisUnsafe())))
    const ringing = Effect.map(
      Effect.andThen(sleeping, Effect.yieldNow),
      () => ((named.timer = undefined), answer(look))
    )
    named.timer = at === 0 ? undefined : { at, fiber: Effect.runFork(ringing) }
    earlier?.interruptUnsafe()
  }

  const answer = (request: Request): Reply => {
    const now = clock.currentTimeMillisUnsafe()
    forgetExpired(now)
    const named = names.get(request.name) ?? { storage: new MemoryStorage(), expiresAt: 0 }
    const { tables } = named.storage
    const { isChanged, isUrgent, reply, state } = Effect.runSync(serve(named.storage, rulesOf, request, now, now))
    if (state === undefined) return reply
    named.expiresAt = state.expiresAt
    if (tables.size > 0) names.set(request.name, named)
    else names.delete(request.name)
    setTimer(named, tables.has("deadline") ? state.checkAt : 0, request)
    // No session polls, so each hears of every change.
    if (isUrgent || isChanged) onHint?.(state.meta.instance, request.session)
    return reply
  }

  return {
    send: (request) => Effect.sync(() => answer(request)),
    listen: (listener) => Effect.sync(() => void (onHint = listener)),
    use: (name, change) => {
      const count = (users.get(name) ?? 0) + change
      idleSince.delete(name)
      if (count > 0) users.set(name, count)
      else if (users.delete(name)) idleSince.set(name, clock.currentTimeMillisUnsafe())
    }
  }
}
