/** What the sessions of one store share: its settings, the way to it, its hints, and one timer. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { StoreError } from "../../Errors.ts"
import { checkDuration, checkOptions, checkText } from "../input.ts"
import { labelLimit } from "../remoteFailure.ts"
import { systemClock } from "../core/age.ts"
import { cut } from "../text.ts"
import type { OnHint, Server, Undelivered } from "./protocol.ts"
import { storeError } from "./storeErrors.ts"
import { makeSend, type Send } from "./delivery.ts"

const resubscribeMillis = 1000
const closingMillis = 2000
const patienceMillis = 1000
const shortestMillis = 100
export const defaultRetentionMillis: number = 24 * 60 * 60 * 1000

export const checkMillis = (option: string, duration: Duration.Input): number => {
  const millis = Math.ceil(checkDuration(option, duration))
  if (millis >= shortestMillis && millis <= 1e12) return millis
  throw new RangeError(`${option} must be finite and at least ${shortestMillis} ms, got ${millis} ms`)
}

/** A store keeps real time, whatever `Clock` the program has. */
export const onSystemClock = Effect.provideService(Clock.Clock, systemClock)

export const promptly = <A, E>(answer: Effect.Effect<A, E>, otherwise: A): Effect.Effect<A, E> =>
  onSystemClock(Effect.timeoutOrElse(answer, { duration: patienceMillis, orElse: () => Effect.succeed(otherwise) }))

export type Options = { readonly [Option in "lease" | "retention" | "outageLimit"]?: Duration.Input | undefined } & {
  readonly processName?: string | undefined
}

/** A session or the consumer of a topic, as its client sees it. */
export interface Active {
  readonly instance: string
  readonly id: string
  readonly isBusy: boolean
  hint(): void
  tick(now: number): void
  release(): void
  close(): void
}

export const durationsOf = (
  layer: string,
  options: Options | undefined
): Pick<Client, "leaseMillis" | "outageMillis" | "retentionMillis"> => {
  const { lease, outageLimit, retention } = checkOptions(options) ?? {}
  return {
    outageMillis: checkMillis(`${layer}: outageLimit`, outageLimit ?? 30_000),
    leaseMillis: checkMillis(`${layer}: lease`, lease ?? 15_000),
    retentionMillis: checkMillis(`${layer}: retention`, retention ?? defaultRetentionMillis)
  }
}

const pid = (globalThis as { process?: { pid?: number } }).process?.pid

export class Client {
  readonly server: Server
  readonly send: Send
  readonly processName: string
  readonly outageMillis: number
  readonly leaseMillis: number
  readonly retentionMillis: number
  /** How often a session that waits or holds something asks, whatever the hints say. */
  readonly pollMillis: number
  readonly memoryMillis: number
  isClosed = false
  readonly #byInstance = new Map<string, Set<Active>>()

  constructor(layer: string, server: Server, options: Options | undefined, context: Context.Context<never>) {
    const { leaseMillis, outageMillis, retentionMillis } = durationsOf(layer, options)
    const processName = options?.processName
    this.outageMillis = outageMillis
    this.server = server
    this.send = makeSend(server, context, outageMillis)
    this.processName = cut(checkText("processName", processName) ?? `process ${pid ?? "unknown"}`, labelLimit)
    this.leaseMillis = server.inProcess ? 0 : leaseMillis
    this.retentionMillis = retentionMillis
    this.pollMillis = Math.ceil(Math.min(1000, this.leaseMillis / 4, this.retentionMillis / 4))
    this.memoryMillis = server.inProcess ? 0 : Math.max(600_000, 2 * outageMillis)
  }

  get sessions(): Array<Active> {
    return Array.from(this.#byInstance.values()).flatMap((sessions) => Array.from(sessions))
  }

  setActive(session: Active, isActive: boolean): void {
    const sessions = this.#byInstance.get(session.instance) ?? new Set()
    if (isActive) this.#byInstance.set(session.instance, sessions.add(session))
    else if (sessions.delete(session) && sessions.size === 0) this.#byInstance.delete(session.instance)
  }

  readonly hint: OnHint = (instance, by) => {
    const sessions = instance === undefined ? this.sessions : Array.from(this.#byInstance.get(instance) ?? [])
    for (const session of sessions) if (session.id !== by) session.hint()
  }
}

/** One try at a question that is about no single name. */
export const ask = <A>(
  client: Client,
  what: string,
  asking: Effect.Effect<A, Undelivered>
): Effect.Effect<A, StoreError> => {
  const unavailable = (cause?: unknown): StoreError =>
    storeError("Unavailable", undefined, `the store did not ${what}`, cause)
  const answer = Effect.mapError(asking, ({ cause }) => unavailable(cause))
  return onSystemClock(Effect.timeoutOrElse(answer, { duration: client.outageMillis, orElse: () => unavailable() }))
}

/** Check-ins that nobody awaits get a moment to reach the store. What is still held then fails, and that gets another. */
const close = Effect.fnUntraced(function* (client: Client) {
  const deadline = performance.now() + closingMillis
  for (const step of ["release", "close"] as const) {
    while (client.sessions.some(({ isBusy }) => isBusy) && performance.now() < deadline) yield* Effect.sleep(2)
    client.isClosed = step === "close"
    for (const session of client.sessions) session[step]()
  }
})

export const connect = (layer: string, server: Server, options?: Options): Effect.Effect<Client, never, Scope.Scope> =>
  Effect.gen(function* () {
    const client = new Client(layer, server, options, yield* Effect.context<never>())
    const listening = Effect.ignore(Effect.scoped(server.listen(client.hint)))
    const tick = Effect.sync(() => client.sessions.forEach((session) => session.tick(performance.now())))
    yield* Effect.addFinalizer(() => close(client))
    yield* Effect.forkScoped(Effect.forever(Effect.andThen(listening, Effect.sleep(resubscribeMillis))))
    yield* Effect.forkScoped(Effect.forever(Effect.delay(tick, client.pollMillis / 2)))
    return client
  }).pipe(onSystemClock)

/** A store inside the process needs no timer, and has nothing to close. */
export const connectLocally = (server: Server): Effect.Effect<Client, never, Scope.Scope> =>
  Effect.suspend(() => {
    const client = new Client("Distributed.layerMemory", server, undefined, Context.empty())
    return Effect.as(Effect.orDie(server.listen(client.hint)), client)
  })
