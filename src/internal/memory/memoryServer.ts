/** The store inside the process: its names, and when they are forgotten. It keeps time by the layer's `Clock`. */
import type * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Rules } from "../rules/rules.ts"
import { notHalted } from "../rules/tally.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import { type Due, dueLimit, never, topicHint } from "../store/batchProtocol.ts"
import { defaultRetentionMillis } from "../store/client.ts"
import { serve } from "../engine/serve.ts"
import type { State } from "../engine/storage.ts"
import { lookRequest, type OnHint, type Reply, type Request, type Server } from "../store/protocol.ts"
import { MemoryStorage } from "./memoryStorage.ts"

interface Named {
  readonly storage: MemoryStorage
  readonly state: State
  /** It acts on the next deadline, since no session polls. */
  timer?: { readonly at: number; readonly fiber: AnyFiber } | undefined
}

export const makeMemoryServer = (clock: Clock.Clock, rulesOf: (kind: string) => Rules): Server => {
  const names = new Map<string, Named>()
  const users = new Map<string, number>()
  /** When each name was last in use, oldest first. */
  const idleSince = new Map<string, number>()
  /** For each topic, its batches in the order in which a consumer should look at them. */
  const topics = new MemoryStorage<Record<string, null>>()
  let onHint: OnHint | undefined

  const forget = (name: string): void => {
    const topic = names.get(name)?.state.meta.batch?.topic
    if (topic !== undefined) topics.remove(topic, name)
    names.get(name)?.timer?.fiber.interruptUnsafe()
    names.delete(name)
  }

  /** A handle keeps a primitive, but not a batch that has ended. No renewal puts off the expiry of a running job's. */
  const forgetExpired = (asked: string, now: number): void => {
    const state = names.get(asked)?.state
    const isRunning = state?.tally.halt === notHalted && state.tally.open > 0
    if (state?.batch !== undefined && state.expiresAt <= now && !isRunning) forget(asked)
    for (const [name, since] of idleSince) {
      if (now - since < defaultRetentionMillis) return
      if ((names.get(name)?.state.expiresAt ?? 0) <= now && idleSince.delete(name)) forget(name)
    }
  }

  /** A timer keeps the process alive, so a batch has one only while somebody here uses it. */
  const setTimer = (name: string, named: Named): void => {
    const { batch, checkAt, meta, tally } = named.state
    const mayIdle = batch !== undefined && users.has(name) && tally.halt === notHalted && tally.open === 0
    const at = mayIdle ? batch.activeAt + meta.batch!.idleMillis : named.storage.hasAny("deadline") ? checkAt : 0
    // One that rings too early sets itself again.
    if (at > 0 ? at >= (named.timer?.at ?? Infinity) : named.timer === undefined) return
    const earlier = named.timer?.fiber
    const sleeping = clock.sleep(Duration.millis(Math.max(0, at - clock.currentTimeMillisUnsafe())))
    const ring = (): void => {
      named.timer = undefined
      answer(lookRequest(name))
    }
    named.timer =
      at === 0 ? undefined : { at, fiber: Effect.runFork(Effect.map(Effect.andThen(sleeping, Effect.yieldNow), ring)) }
    earlier?.interruptUnsafe()
  }

  const answer = (request: Request): Reply => {
    const { name } = request
    const now = clock.currentTimeMillisUnsafe()
    forgetExpired(name, now)
    const known = names.get(name)
    const storage = known?.storage ?? new MemoryStorage()
    const lookedAt = known?.state.batch?.lookAt ?? never
    const served = Effect.runSync(serve(storage, rulesOf, request, now, now))
    if (served._tag === "Refused") return served.reply
    const { isChanged, isUrgent, reply, state } = served
    const named = known ?? { storage, state }
    const [lookAt, topic] = [state.batch?.lookAt ?? never, state.meta.batch?.topic]
    if (lookAt < never) topics.put(topic!, { key: name, order: lookAt, value: null })
    else if (lookedAt < never) topics.remove(topic!, name)
    if (storage.hasAny("state")) setTimer(name, names.set(name, named).get(name)!)
    else forget(name)
    // No session polls, so each hears of every change.
    if (isUrgent || isChanged) onHint?.(state.meta.instance, request.session)
    if (lookAt < lookedAt) onHint?.(topicHint(topic!))
    return reply
  }

  const due = (topic: string): Effect.Effect<Due> =>
    Effect.map(topics.listInOrder(topic, { limit: dueLimit }), (first) => {
      const now = clock.currentTimeMillisUnsafe()
      const later = first.find(({ order }) => order > now)
      return {
        names: first.filter(({ order }) => order <= now).map(({ key }) => key),
        waitMillis: (later?.order ?? Infinity) - now
      }
    })

  return {
    send: (request) => Effect.sync(() => answer(request)),
    listen: (listener) =>
      Effect.sync(() => {
        onHint = listener
      }),
    due: (topic) => Effect.suspend(() => due(topic)),
    names: () => Effect.sync(() => ({ names: Array.from(names.keys()), next: undefined })),
    inProcess: {
      countUser: (name, change) => {
        const count = (users.get(name) ?? 0) + change
        idleSince.delete(name)
        if (count > 0) users.set(name, count)
        else if (users.delete(name)) idleSince.set(name, clock.currentTimeMillisUnsafe())
        if (names.get(name)?.state.batch) setTimer(name, names.get(name)!)
      }
    }
  }
}
