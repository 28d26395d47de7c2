/**
 * The primitives across machines, on Redis, or on an in-process store for tests and single processes.
 *
 * Each constructor creates the named primitive or joins it, in one step. Its scope keeps the state in use. Closing the
 * scope does not end the primitive for others. A policy that a joiner leaves out is taken from the store.
 *
 * @module
 */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import { Redis } from "effect/persistence/Redis"
import type * as Scope from "effect/Scope"
import * as Barrier from "./Barrier.ts"
import type { Checkpoint, Failure, Pending } from "./Checkpoint.ts"
import * as CountdownEvent from "./CountdownEvent.ts"
import * as CountdownLatch from "./CountdownLatch.ts"
import { StoreError } from "./Errors.ts"
import * as Claims from "./internal/backends/stores/client/claims.ts"
import { checkMillis, type Client, connect, connectLocally } from "./internal/backends/stores/client/client.ts"
import * as Primitives from "./internal/backends/stores/client/primitives.ts"
import { Session } from "./internal/backends/stores/client/session.ts"
import { StoreBackend } from "./internal/backends/stores/client/storeBackend.ts"
import { activate } from "./internal/backends/stores/client/storeRounds.ts"
import { makeMemoryServer } from "./internal/backends/stores/memory/memoryServer.ts"
import { checkName, formatToken, parseToken } from "./internal/backends/stores/names.ts"
import { makeRedisServer } from "./internal/backends/stores/redis/redisServer.ts"
import { type AnyOptions, checkCount, checkOptions, configure, refuseAction } from "./internal/input.ts"
import { withIdentity } from "./internal/members/members.ts"
import { type Config, type Rules, stateOf } from "./internal/rules/rules.ts"
import { CheckpointImpl } from "./internal/shared/checkpointImpl.ts"
import { Handle } from "./internal/shared/handle.ts"
import * as PoolBarrier from "./PoolBarrier.ts"
import type { CountingOptions, State } from "./Primitive.ts"
import * as ShutdownBarrier from "./ShutdownBarrier.ts"
import * as WaitGroup from "./WaitGroup.ts"

export { StoreError }

/** Where the primitives live. It is opaque: provide it with `layerRedis` or `layerMemory`. */
export interface Store {
  readonly "~effect-barriers/Store": unknown
}

/** The service key. */
export const Store: Context.Service<Store, Store> = /* @__PURE__ */ Context.Service("effect-barriers/Distributed/Store")

/** Options of `layerRedis`. Each duration is at least 100 milliseconds. */
export interface RedisOptions {
  /** Starts every key and the channel. It has no braces. `"effect-barriers"` by default. */
  readonly prefix?: string | undefined
  /** Names this process in the failure of a checkpoint whose lease it let expire. Its process id by default. */
  readonly processName?: string | undefined
  /** How long a process can be silent before what it holds fails. 15 seconds by default. */
  readonly lease?: Duration.Input | undefined
  /** How long state is kept once it has ended or nobody uses it. 24 hours by default. */
  readonly retention?: Duration.Input | undefined
  /** How long a request is retried before it fails with a `StoreError`. 30 seconds by default. */
  readonly outageLimit?: Duration.Input | undefined
}

const kinds = [
  Barrier.rules,
  CountdownEvent.rules,
  CountdownLatch.rules,
  PoolBarrier.rules,
  ShutdownBarrier.rules,
  WaitGroup.rules
]
const rulesOf = (kind: string): Rules => kinds.find((rules) => rules.kind === kind)!

const storeOf = (client: Client): Store => ({ "~effect-barriers/Store": client })

const withClient = <A, R>(
  use: (client: Client) => Effect.Effect<A, StoreError, R>
): Effect.Effect<A, StoreError, R | Store> => Store.use((store) => use(store["~effect-barriers/Store"] as Client))

const withName = <A, R>(
  operation: string,
  name: string,
  use: (client: Client) => Effect.Effect<A, StoreError, R>
): Effect.Effect<A, StoreError, R | Store> =>
  Effect.andThen(
    Effect.suspend(() => checkName(`Distributed.${operation}: the name`, name)),
    withClient(use)
  )

/** The store on Effect's `Redis` service. It uses that service's connection and one subscription. */
export const layerRedis = (options?: RedisOptions): Layer.Layer<Store, never, Redis> =>
  Layer.effect(
    Store,
    Redis.use((redis) => makeRedisServer(redis, options?.prefix ?? undefined)).pipe(
      Effect.flatMap((server) => connect("Distributed.layerRedis", server, options)),
      Effect.map(storeOf)
    )
  )

/** A store inside this process. It needs no server, and has no leases, since its holders cannot die apart from it. */
export const layerMemory: Layer.Layer<Store> = /* @__PURE__ */ Layer.effect(
  Store,
  /* @__PURE__ */ Effect.clockWith((clock) => Effect.map(connectLocally(makeMemoryServer(clock, rulesOf)), storeOf))
)

/** What each constructor yields. */
export type Joined<A> = Effect.Effect<A, StoreError, Store | Scope.Scope>

/** Options of the counting primitives. The name is the first argument. */
export type Options = Omit<CountingOptions, "name">

const join = (
  operation: string,
  rules: Rules,
  name: string,
  size: number,
  options?: AnyOptions
): Joined<readonly [Config, Session]> =>
  withName(operation, name, (client) => {
    refuseAction(`Distributed.${operation}`, options)
    const config = configure(rules, { ...checkOptions(options), name })
    return Primitives.join(client, config, checkCount(`Distributed.${operation}`, size), options)
  })

const handleOf = <A = void>([config, session]: readonly [Config, Session]): Handle<A, StoreError> =>
  new Handle(new StoreBackend<A>(config, session))

/** A `CountdownLatch` in a store. */
export interface Latch extends CountdownLatch.CountdownLatch<StoreError> {
  /**
   * Counts down unless this key already has, for a job that its queue may deliver twice. `true` if this call counted.
   * A key has 1 to 256 characters.
   */
  readonly countDownOnce: (key: string) => Effect.Effect<boolean, StoreError>
}

/** Creates or joins a `CountdownLatch`. */
export const countdownLatch = (name: string, count: number, options?: Options): Joined<Latch> =>
  Effect.map(join("countdownLatch", CountdownLatch.rules, name, count, options), (joined) =>
    withIdentity({
      ...CountdownLatch.fromHandle(handleOf(joined)),
      countDownOnce: (key) => Effect.andThen(checkName("countDownOnce: the key", key), joined[1].ask(["once", key]))
    })
  )

/** Creates or joins a `CountdownEvent`. `count` is the one it was created with, also after a `resetToCount`. */
export const countdownEvent = (
  name: string,
  count: number,
  options?: Options
): Joined<CountdownEvent.CountdownEvent<StoreError>> =>
  Effect.map(join("countdownEvent", CountdownEvent.rules, name, count, options), (joined) =>
    CountdownEvent.fromHandle(handleOf(joined))
  )

/** Creates a `WaitGroup` at zero, or joins it. */
export const waitGroup = (name: string, options?: Options): Joined<WaitGroup.WaitGroup<StoreError>> =>
  Effect.map(join("waitGroup", WaitGroup.rules, name, 0, options), (joined) => WaitGroup.fromHandle(handleOf(joined)))

/** Creates or joins a `ShutdownBarrier`. It has one creator's hold, however many join. */
export const shutdownBarrier = (name: string, options?: Options): Joined<ShutdownBarrier.ShutdownBarrier<StoreError>> =>
  Effect.map(join("shutdownBarrier", ShutdownBarrier.rules, name, 1, options), (joined) =>
    ShutdownBarrier.fromHandle(handleOf(joined))
  )

/** Creates or joins a `PoolBarrier`. One round is open at a time, in one process. Its work travels as tokens. */
export const poolBarrier = (
  name: string,
  size: number,
  options?: Options
): Joined<PoolBarrier.PoolBarrier<StoreError>> =>
  Effect.map(join("poolBarrier", PoolBarrier.rules, name, size, options), ([config, { client, instance }]) =>
    PoolBarrier.fromRounds(
      config,
      size,
      Effect.suspend(() => activate(config, new Session(client, name, config.title, instance)))
    )
  )

/** Creates or joins a `Barrier`. It has no `action`: let the leader do that work between two waits. */
export const barrier = (
  name: string,
  parties: number,
  options?: Omit<Barrier.BaseOptions, "name">
): Joined<Barrier.Barrier<StoreError>> =>
  Effect.map(join("barrier", Barrier.rules, name, parties, options), (joined) => Barrier.fromHandle(handleOf(joined)))

/** Options of `token`. */
export interface TokenOptions {
  /** Fails the checkpoint if nobody has claimed it by then. Without it, a job that is lost is waited for for ever. */
  readonly claimWithin?: Duration.Input | undefined
}

/**
 * A string for a job's payload. The checkpoint then stays open without this process or its scope, until a consumer
 * claims and settles it. Until a claim the producer can still fail it, so a `use` around making the token and queueing
 * the job fails the checkpoint if either fails, and leaves it open otherwise.
 */
export const token = (checkpoint: Checkpoint<StoreError>, options?: TokenOptions): Effect.Effect<string, StoreError> =>
  Effect.suspend(() => {
    if (!(checkpoint instanceof CheckpointImpl && checkpoint.handle.backend instanceof StoreBackend)) {
      throw new TypeError("Distributed.token: expected a checkpoint of a primitive from Distributed")
    }
    const { checkpoints, config, identity } = checkpoint.handle.backend
    const within = checkOptions(options)?.claimWithin
    const claimMillis = within === undefined ? 0 : checkMillis("Distributed.token: claimWithin", within)
    return Effect.map(checkpoints.handOff(checkpoint, claimMillis), (id) => {
      checkpoint.unbind("handedOff")
      checkpoint.handle.checkpoints.remove(checkpoint)
      return formatToken({ name: config.name!, instance: identity, checkpoint: id })
    })
  }).pipe(Effect.uninterruptible)

/**
 * The token's checkpoint, under this process's lease, or none if it is already settled. A later claim takes over from
 * an earlier one, whose `use` then fails with `LeaseLost`. As with `reserve`, whoever gets it must settle it.
 * The checkpoint fails if the claiming fiber fails before `use`, or forks the work and that is interrupted unstarted.
 */
export const claim = (token: string): Effect.Effect<Option.Option<Checkpoint<StoreError>>, StoreError, Store> =>
  withClient((client) => Effect.flatMap(parseToken(token), (parsed) => Claims.claim(client, parsed))).pipe(
    Effect.map(Option.fromUndefinedOr)
  )

/** A primitive as an operator sees it. For a `PoolBarrier`, that is its latest round. */
export interface Inspection {
  readonly name: string
  /** The name of its module, such as `"WaitGroup"`. */
  readonly kind: string
  /** The count or the parties that it was created with. */
  readonly size: number
  readonly state: State
  readonly remaining: number
  /** The generations that a barrier has completed. */
  readonly generation: number
  /** The open checkpoints of all processes, oldest first, at most 100. */
  readonly pending: ReadonlyArray<Pending>
  /** The failures that stand, at most 100. */
  readonly failures: ReadonlyArray<Failure>
}

/** Looks at a primitive without joining it or delaying its expiry. Fails with `Missing` if there is none. */
export const inspect = (name: string): Effect.Effect<Inspection, StoreError, Store> =>
  Effect.map(
    withName("inspect", name, (client) => Primitives.inspect(client, name)),
    ([meta, { failures, tally }, pending]) => ({
      name,
      kind: meta.kind,
      size: meta.size,
      state: stateOf(tally, configure(rulesOf(meta.kind), meta)),
      remaining: tally.count,
      generation: tally.generation,
      pending,
      failures
    })
  )

/** Deletes a primitive and frees its name. Its waits and its work fail with `Missing`. `false` if there was none. */
export const remove = (name: string): Effect.Effect<boolean, StoreError, Store> =>
  withName("remove", name, (client) => Primitives.remove(client, name))
