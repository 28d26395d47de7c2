/**
 * The primitives across worker threads, on shared memory.
 *
 * Make a primitive, `share` it, pass the handle to a worker, and `attach` it there. A thread that is terminated runs
 * no finalizers, so `supervise` each worker from its parent.
 *
 * @module
 */
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type * as Types from "effect/Types"
import * as SharedMemory from "effect/workers/SharedMemory"
import * as Barrier from "./Barrier.ts"
import type { Checkpoint } from "./Checkpoint.ts"
import * as CountdownEvent from "./CountdownEvent.ts"
import * as CountdownLatch from "./CountdownLatch.ts"
import { CheckpointImpl, handOff } from "./internal/core/checkpointImpl.ts"
import { Handle as LocalHandle } from "./internal/core/handle.ts"
import { type AnyOptions, checkChoice, checkCount, configure, refuseAction } from "./internal/input.ts"
import { handleOf } from "./internal/members/members.ts"
import type { Rules } from "./internal/rules/rules.ts"
import {
  attachCheckpoint,
  checkpointHandleData,
  connect,
  type HandleData,
  parseHandle,
  type ParsedPrimitive,
  primitiveHandleData,
  requireSharedMemory
} from "./internal/threads/handleData.ts"
import { SharedState } from "./internal/threads/sharedState.ts"
import { superviseWorker } from "./internal/threads/supervision.ts"
import { ThreadBackend } from "./internal/threads/threadBackend.ts"
import type { AnyWorker } from "./internal/threads/workers.ts"
import * as PoolBarrier from "./PoolBarrier.ts"
import type { CountingOptions, Observable, Passage } from "./Primitive.ts"
import * as ShutdownBarrier from "./ShutdownBarrier.ts"
import * as WaitGroup from "./WaitGroup.ts"

/** What can be shared, by kind. A `PoolBarrier` stays with its owner, who shares reserved checkpoints. */
export interface Kinds {
  readonly Barrier: Barrier.Barrier
  readonly Checkpoint: Checkpoint
  readonly CountdownEvent: CountdownEvent.CountdownEvent
  readonly CountdownLatch: CountdownLatch.CountdownLatch
  readonly ShutdownBarrier: ShutdownBarrier.ShutdownBarrier
  readonly WaitGroup: WaitGroup.WaitGroup
}

/** A primitive or a checkpoint that can be shared. */
export type Shareable = Kinds[keyof Kinds]

/** One worker's way to an `A`. It is opaque, and survives structured cloning. */
export interface Handle<out A extends Shareable> {
  /** For the type checker only. */
  readonly "~effect-barriers/Handle": Types.Covariant<A>
}

/** Node's `Worker`, a Web Worker, or a fiber that ends when the worker or its task does. */
export type Worker = AnyWorker

const kinds = { Barrier, CountdownEvent, CountdownLatch, PoolBarrier, ShutdownBarrier, WaitGroup }
const rulesOf = (kind: string): Rules => {
  const primitive = Object.values(kinds).find(({ rules }) => rules.kind === kind)
  if (primitive === undefined) throw new TypeError(`Threads: there is no primitive of the kind ${kind}`)
  return primitive.rules
}

/**
 * Checks the arguments of the constructor called `name`. Yields a `Maker`, whose `make` allocates the shared memory for
 * one primitive, or for one round of a `PoolBarrier`.
 */
const maker = (name: string, rules: Rules, size: number, options?: AnyOptions): Effect.Effect<PoolBarrier.Maker> =>
  Effect.sync(() => {
    const operation = `Threads.${name}`
    requireSharedMemory(operation)
    refuseAction(operation, options)
    const config = configure(rules, options)
    checkCount(operation, size)
    return { config, size, make: () => new LocalHandle(new ThreadBackend(config, SharedState.make(size))) }
  })

/** A `CountdownLatch` in shared memory. */
export const countdownLatch = (
  count: number,
  options?: CountingOptions
): Effect.Effect<CountdownLatch.CountdownLatch> =>
  Effect.map(maker("countdownLatch", CountdownLatch.rules, count, options), ({ make }) =>
    CountdownLatch.fromHandle(make())
  )

/** A `CountdownEvent` in shared memory. */
export const countdownEvent = (
  count: number,
  options?: CountingOptions
): Effect.Effect<CountdownEvent.CountdownEvent> =>
  Effect.map(maker("countdownEvent", CountdownEvent.rules, count, options), ({ make }) =>
    CountdownEvent.fromHandle(make())
  )

/** A `WaitGroup` in shared memory. */
export const waitGroup = (count: number = 0, options?: CountingOptions): Effect.Effect<WaitGroup.WaitGroup> =>
  Effect.map(maker("waitGroup", WaitGroup.rules, count, options), ({ make }) => WaitGroup.fromHandle(make()))

/** A `ShutdownBarrier`'s count starts at 1, which is its creator's hold. */
const creatorsHold = 1

/** A `ShutdownBarrier` in shared memory. */
export const shutdownBarrier = (options?: ShutdownBarrier.Options): Effect.Effect<ShutdownBarrier.ShutdownBarrier> =>
  Effect.map(maker("shutdownBarrier", ShutdownBarrier.rules, creatorsHold, options), ({ make }) =>
    ShutdownBarrier.fromHandle(make())
  )

/** A `PoolBarrier` whose rounds' checkpoints can be shared. */
export const poolBarrier = (size: number, options?: CountingOptions): Effect.Effect<PoolBarrier.PoolBarrier> =>
  Effect.map(maker("poolBarrier", PoolBarrier.rules, size, options), PoolBarrier.inProcess)

/** A `Barrier` in shared memory. It has no `action`: let the leader do that work between two waits. */
export const barrier = (parties: number, options?: Barrier.BaseOptions): Effect.Effect<Barrier.Barrier> =>
  Effect.map(maker("barrier", Barrier.rules, parties, options), ({ make }) => Barrier.fromHandle(make()))

const backendToShare = ({ backend, config }: LocalHandle<unknown, never>): ThreadBackend<unknown> => {
  if (backend instanceof ThreadBackend) return backend
  throw new TypeError(`Threads.share: ${config.title} is not in shared memory. Make it with a constructor of Threads.`)
}

const isCheckpoint = (value: unknown): value is CheckpointImpl<never> => value instanceof CheckpointImpl

const shareCheckpoint = (checkpoint: CheckpointImpl<never>): HandleData => {
  const backend = backendToShare(checkpoint.handle)
  handOff(checkpoint)
  return checkpointHandleData(backend, checkpoint)
}

const sharePrimitive = (primitive: Observable): HandleData => {
  const backend = backendToShare(handleOf("Threads.share", primitive))
  if (backend.config.rules === PoolBarrier.rules) {
    throw new TypeError("Threads.share: a round stays with its owner. Reserve checkpoints and share those.")
  }
  return primitiveHandleData(backend)
}

/**
 * Makes a handle to send to one worker. Share again for each further worker or call, so that `supervise` can tell
 * what each one holds. Sharing a checkpoint takes it over from its scope, and the first thread to settle it wins.
 */
export const share = <A extends Shareable>(value: A): Effect.Effect<Handle<A>> =>
  Effect.sync(() => {
    const data = isCheckpoint(value) ? shareCheckpoint(value) : sharePrimitive(value as Observable)
    // `Handle` hides the data, and its one field exists only for the type checker.
    return data as unknown as Handle<A>
  })

const attachPrimitive = (parsed: ParsedPrimitive): Shareable => {
  parsed.record.mark("attached")
  // `share` makes handles of these kinds only.
  const kind = parsed.config.rules.kind as Exclude<keyof Kinds, "Checkpoint">
  if (kind === "Barrier") return Barrier.fromHandle(connect<Passage>(parsed, parsed.record).handle)
  return kinds[kind].fromHandle(connect<void>(parsed, parsed.record).handle)
}

/**
 * Turns a handle from `share` back into its primitive or checkpoint, for use on this thread. Anything but a handle of
 * this version's layout is a `TypeError` defect.
 */
export const attach = <A extends Shareable>(handle: Handle<A>): Effect.Effect<A> =>
  Effect.withFiber((fiber) => {
    const parsed = parseHandle("Threads.attach", handle, rulesOf)
    const attached = parsed._tag === "Checkpoint" ? attachCheckpoint(parsed, fiber) : attachPrimitive(parsed)
    // `share` made the handle from an `A`.
    return Effect.succeed(attached as A)
  })

/**
 * Turns a worker's death into a failure of the waits that depend on it. Call it as soon as the worker is made, in a
 * scope that lasts as long as the work. Once the scope has closed, the worker's end matters only if it still holds a
 * checkpoint.
 *
 * For a checkpoint's handle: the checkpoint fails if the worker ends without settling it. For a primitive's handle: if
 * the worker crashes, is terminated, or exits with open checkpoints or without attaching, before the outcome is
 * settled, waits on every thread fail with a `WaitError` until a `reset`. What a worker has shared with workers of its
 * own counts as open.
 *
 * With a pool, share a checkpoint for each call, and pass the fiber of that call. A Web Worker reports only uncaught
 * errors, so pass a fiber to report more.
 */
export const supervise = (handle: Handle<Shareable>, worker: Worker): Effect.Effect<void, never, Scope.Scope> =>
  Effect.suspend(() => superviseWorker(parseHandle("Threads.supervise", handle, rulesOf), worker))

/** The schema of a handle, for the payload of an RPC to a worker. */
export const schema = <Kind extends keyof Kinds>(kind: Kind): Schema.Codec<Handle<Kinds[Kind]>, unknown> => {
  const checkedKind = checkChoice<string>("Threads.schema: the kind", kind, "Checkpoint", ...Object.keys(kinds))
  const data: Schema.Codec<HandleData, unknown> = Schema.Struct({
    effectBarriersLayout: Schema.Finite,
    kind: Schema.Literal(checkedKind),
    description: Schema.String,
    cell: SharedMemory.schema(Int32Array),
    annex: SharedMemory.schema(Int32Array),
    own: SharedMemory.schema(Int32Array),
    taker: Schema.optionalKey(SharedMemory.schema(Int32Array))
  })
  // As in `share`, a `Handle` is that data under an opaque type.
  return data as unknown as Schema.Codec<Handle<Kinds[Kind]>, unknown>
}
