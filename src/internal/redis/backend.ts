/** The store on Redis. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Redis } from "effect/persistence/Redis"
import type * as Scope from "effect/Scope"
import type { StoreError } from "../../Errors.ts"
import {
  type Backend,
  checkJoin,
  checkMillis,
  type Creation,
  defaultRetentionMillis,
  type JoinRequest
} from "../distributed/backend.ts"
import { randomId, type Token } from "../distributed/names.ts"
import { checkText, configure, show } from "../input.ts"
import { labelLimit } from "../remoteFailure.ts"
import type { Config } from "../rules/tally.ts"
import { cut, quote } from "../text.ts"
import { RedisCore } from "./core.ts"
import { type Hub, makeHub, type Settings } from "./hub.ts"
import { Link } from "./link.ts"
import * as Replies from "./replies.ts"
import { RedisRound } from "./round.ts"

export interface Options {
  readonly prefix?: string | undefined
  readonly processName?: string | undefined
  readonly lease?: Duration.Input | undefined
  readonly retention?: Duration.Input | undefined
  readonly outageLimit?: Duration.Input | undefined
}

const pid = (globalThis as { process?: { pid?: number } }).process?.pid

const settingsOf = (options: Options | undefined): Settings => {
  const prefix = options?.prefix ?? "effect-barriers"
  // A brace would move the hash tag.
  if (typeof prefix !== "string" || !/^[^{}\p{Surrogate}]+$/u.test(prefix)) {
    throw new RangeError(`Distributed.layerRedis: prefix must be text without braces, got ${show(prefix)}`)
  }
  const leaseMillis = checkMillis("Distributed.layerRedis: lease", options?.lease ?? 15_000)
  const retentionMillis = checkMillis("Distributed.layerRedis: retention", options?.retention ?? defaultRetentionMillis)
  const outageMillis = checkMillis("Distributed.layerRedis: outageLimit", options?.outageLimit ?? 30_000)
  return {
    prefix,
    processName: cut(checkText("processName", options?.processName) ?? `process ${pid ?? "unknown"}`, labelLimit),
    channel: `${prefix}:hints`,
    leaseMillis,
    retentionMillis,
    outageMillis,
    pollMillis: Math.ceil(Math.min(1000, leaseMillis / 4, retentionMillis / 4)),
    memoryMillis: Math.max(600_000, 2 * outageMillis)
  }
}

const creationOf = (name: string, meta: Replies.Meta): Creation => ({
  config: configure(meta, { ...meta, name }),
  size: meta.size
})

const unlessMissing = (
  answer: Effect.Effect<boolean, StoreError>,
  otherwise: boolean
): Effect.Effect<boolean, StoreError> =>
  Effect.catchIf(
    answer,
    ({ reason }) => reason._tag === "Missing",
    () => Effect.succeed(otherwise)
  )

const backendOf = (hub: Hub): Backend => {
  const linkTo = ({ name, title }: Config, instance: string): Link => new Link(hub, name!, title, instance)
  const operatorLink = (name: string, instance: string = ""): Link => new Link(hub, name, quote(name), instance, false)

  const join = Effect.fnUntraced(function* <A>(request: JoinRequest) {
    const { checkpoints, counting, kind, onFailure, onInterrupt, onLeave } = request.config
    const { name, size } = request
    const wanted = { instance: randomId(), kind, size, checkpoints, counting, onFailure, onInterrupt, onLeave }
    const first = linkTo(request.config, "")
    const meta = yield* first.ask(["join", JSON.stringify(wanted), size], Replies.meta)
    const stored = creationOf(name, meta)
    yield* checkJoin(request, stored)

    const link = linkTo(stored.config, meta.instance)
    link.tally = first.tally
    yield* Effect.acquireRelease(
      Effect.sync(() => {
        link.isOpen = true
        hub.add(link)
      }),
      () => Effect.sync(() => (link.isOpen = false))
    )
    return new RedisCore<A>(stored.config, link)
  })

  /** A process's claims on one primitive share a link, and so a lease, for as long as it holds any. */
  const claimers = new Map<string, RedisCore<never>>()
  const claimerOf = ({ instance, name }: Token): RedisCore<never> => {
    const key = `${instance} ${name}`
    const known = claimers.get(key)
    if (known !== undefined) return known
    const config = configure({ kind: "Checkpoint of", checkpoints: "member", counting: "closing" }, { name })
    const core = new RedisCore<never>(config, linkTo(config, instance))
    core.link.lingers = true
    core.link.onRetire = () => claimers.get(key) === core && claimers.delete(key)
    claimers.set(key, core)
    return core
  }

  return {
    joinCounter: join,
    joinCycle: join,
    joinPool: (request) =>
      Effect.map(join(request), ({ config, link }) => ({
        config,
        size: request.size,
        open: Effect.suspend(() => new RedisRound(config, linkTo(config, link.instance)).activate())
      })),
    claim: (token) =>
      Effect.uninterruptible(Effect.withFiber((fiber) => claimerOf(token).claim(token.checkpoint, fiber))),
    inspect: (name) =>
      Effect.suspend(() => {
        const link = operatorLink(name)
        // Submitted together, they are answered by one script call.
        const answers = [
          link.submit(["meta"], Replies.meta),
          link.submit(["report", 0], Replies.report),
          link.submit(["pending"], Replies.pending)
        ] as const
        return Effect.map(Effect.all(answers), ([meta, report, pending]) => ({
          ...creationOf(name, meta),
          report,
          pending
        }))
      }),
    // The instance is read first, so that a retry cannot remove the name's next primitive.
    remove: (name) =>
      Effect.suspend(() => operatorLink(name).submit(["instance"], Replies.meta)).pipe(
        Effect.flatMap(({ instance }) =>
          unlessMissing(operatorLink(name, instance).submit(["remove"], Replies.yesOrNo), true)
        ),
        (removing) => unlessMissing(removing, false)
      )
  }
}

export const makeRedisBackend = (
  redis: Redis["Service"],
  options: Options | undefined
): Effect.Effect<Backend, never, Scope.Scope> =>
  Effect.suspend(() => Effect.map(makeHub(redis, settingsOf(options)), backendOf))
