/** What the links of one store share: the connection, one subscription for hints, and one timer. */
import * as Effect from "effect/Effect"
import type { Redis } from "effect/persistence/Redis"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import { onSystemClock } from "./promptly.ts"
import { makeSend, type Send } from "./transport.ts"

export interface Settings {
  readonly prefix: string
  readonly processName: string
  readonly channel: string
  readonly leaseMillis: number
  readonly retentionMillis: number
  readonly outageMillis: number
  /** How often a link that waits or holds something asks, whatever the hints say. */
  readonly pollMillis: number
  /** How long the store remembers a handle's last request. */
  readonly memoryMillis: number
}

export interface Member {
  readonly instance: string
  readonly session: string
  readonly isBusy: boolean
  hint(): void
  tick(now: number): void
  release(): void
  close(): void
}

const resubscribeMillis = 1000
const closingMillis = 2000

export class Hub {
  readonly settings: Settings
  readonly send: Send
  isClosed = false
  readonly #byInstance = new Map<string, Set<Member>>()

  constructor(settings: Settings, send: Send) {
    this.settings = settings
    this.send = send
  }

  get members(): Array<Member> {
    return Array.from(this.#byInstance.values()).flatMap((members) => Array.from(members))
  }

  add(member: Member): void {
    const members = this.#byInstance.get(member.instance)
    if (members === undefined) this.#byInstance.set(member.instance, new Set([member]))
    else members.add(member)
  }

  remove(member: Member): void {
    const members = this.#byInstance.get(member.instance)
    if (members?.delete(member) && members.size === 0) this.#byInstance.delete(member.instance)
  }

  /** A hint only ever causes a read, so a stray one is harmless. */
  hint(message: string): void {
    const [instance, session] = message.split(" ")
    if (!instance) return
    for (const member of this.#byInstance.get(instance) ?? []) if (member.session !== session) member.hint()
  }
}

const listen = (redis: Redis["Service"], hub: Hub): Effect.Effect<never> =>
  Effect.gen(function* () {
    const messages = yield* redis.subscribe(hub.settings.channel)
    // Anything may have changed before the subscription began.
    for (const member of hub.members) member.hint()
    while (true) for (const { message } of yield* Queue.takeAll(messages)) hub.hint(message)
  }).pipe(Effect.scoped, Effect.ignore, Effect.andThen(Effect.sleep(resubscribeMillis)), Effect.forever)

/** Check-ins that nobody awaits get a moment to reach the store. What is still held then fails, and that gets another. */
const close = Effect.fnUntraced(function* (hub: Hub) {
  const deadline = performance.now() + closingMillis
  const quiet = Effect.whileLoop({
    while: () => hub.members.some(({ isBusy }) => isBusy) && performance.now() < deadline,
    body: () => Effect.sleep(2),
    step: () => {}
  })
  yield* quiet
  for (const member of hub.members) member.release()
  yield* quiet
  hub.isClosed = true
  for (const member of hub.members) member.close()
})

export const makeHub = (redis: Redis["Service"], settings: Settings): Effect.Effect<Hub, never, Scope.Scope> =>
  Effect.gen(function* () {
    const hub = new Hub(settings, yield* makeSend(redis, settings.outageMillis, settings.memoryMillis))
    const tick = Effect.sync(() => hub.members.forEach((member) => member.tick(performance.now())))
    yield* Effect.addFinalizer(() => close(hub))
    yield* Effect.forkScoped(listen(redis, hub))
    yield* Effect.forkScoped(Effect.forever(Effect.delay(tick, settings.pollMillis / 2)))
    return hub
  }).pipe(onSystemClock)
