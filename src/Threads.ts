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
import * as HandleData from "./internal/threads/handleData.ts"
import { layoutVersion, SharedState } from "./internal/threads/sharedState.ts"
import { watchWorker } from "./internal/threads/supervision.ts"
import { ThreadBackend } from "./internal/threads/threadBackend.ts"
import { recordBytes, WorkerRecord } from "./internal/threads/workerRecord.ts"
import type { AnyWorker } from "./internal/threads/workers.ts"
import { type AnyOptions, checkChoice, checkCount, configure, refuseAction } from "./internal/input.ts"
import { handleOf } from "./internal/members/members.ts"
import type { Rules } from "./internal/rules/rules.ts"
import { CheckpointImpl, handOff } from "./internal/core/checkpointImpl.ts"
import { Handle as LocalHandle } from "./internal/core/handle.ts"
import * as PoolBarrier from "./PoolBarrier.ts"
import type { CountingOptions } from "./Primitive.ts"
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
const rulesOf = (kind: string): Rules => kinds[kind as keyof typeof kinds].rules

/** Checks the arguments, and yields what makes a primitive or a round of that size. */
const maker = (name: string, rules: Rules, size: number, options?: AnyOptions): Effect.Effect<PoolBarrier.Maker> =>
  Effect.sync(() => {
    HandleData.requireSharedMemory(`Threads.${name}`)
    refuseAction(`Threads.${name}`, options)
    const config = configure(rules, options)
    checkCount(`Threads.${name}`, size)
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

/** A `ShutdownBarrier` in shared memory. */
export const shutdownBarrier = (options?: ShutdownBarrier.Options): Effect.Effect<ShutdownBarrier.ShutdownBarrier> =>
  Effect.map(maker("shutdownBarrier", ShutdownBarrier.rules, 1, options), ({ make }) =>
    ShutdownBarrier.fromHandle(make())
  )

/** A `PoolBarrier` whose rounds' checkpoints can be shared. */
export const poolBarrier = (size: number, options?: CountingOptions): Effect.Effect<PoolBarrier.PoolBarrier> =>
  Effect.map(maker("poolBarrier", PoolBarrier.rules, size, options), PoolBarrier.inProcess)

/** A `Barrier` in shared memory. It has no `action`: let the leader do that work between two waits. */
export const barrier = (parties: number, options?: Barrier.BaseOptions): Effect.Effect<Barrier.Barrier> =>
  Effect.map(maker("barrier", Barrier.rules, parties, options), ({ make }) => Barrier.fromHandle(make()))

/**
 * A handle for one worker. Share again for each further worker, so that `supervise` can tell what each one holds.
 * Sharing a checkpoint takes it over from its scope, and the first thread to settle it wins.
 */
export const share = <A extends Shareable>(value: A): Effect.Effect<Handle<A>> =>
  Effect.sync(() => {
    const checkpoint = value instanceof CheckpointImpl ? (value as CheckpointImpl<never>) : undefined
    const { backend, config } = checkpoint?.handle ?? handleOf("Threads.share", value as Exclude<Shareable, Checkpoint>)
    if (!(backend instanceof ThreadBackend)) {
      throw new TypeError(
        `Threads.share: ${config.title} is not in shared memory. Make it with a constructor of Threads.`
      )
    }
    if (checkpoint === undefined && config.rules === PoolBarrier.rules) {
      throw new TypeError("Threads.share: a round stays with its owner. Reserve checkpoints and share those.")
    }
    if (checkpoint !== undefined) handOff(checkpoint)
    const description: HandleData.Description = {
      config: { ...config, rules: config.rules.kind },
      ...(checkpoint && { checkpoint: { label: checkpoint.label, epoch: checkpoint.epoch } })
    }
    const handle: HandleData.HandleData = {
      effectBarriersLayout: layoutVersion,
      kind: checkpoint ? "Checkpoint" : config.rules.kind,
      description: JSON.stringify(description),
      cell: backend.shared.words,
      own: checkpoint
        ? backend.share(checkpoint, checkpoint.status === "closed")
        : new Int32Array(new SharedArrayBuffer(recordBytes))
    }
    return handle as unknown as Handle<A>
  })

/** What was shared, on this thread. Anything but a handle of this version's layout is a `TypeError` defect. */
export const attach = <A extends Shareable>(handle: Handle<A>): Effect.Effect<A> =>
  Effect.withFiber((fiber) => {
    const data = HandleData.openHandle("Threads.attach", handle, rulesOf)
    if (data.checkpoint !== undefined) return Effect.succeed(HandleData.checkpointFor(data, fiber) as Shareable as A)
    const local = HandleData.connect(data, new WorkerRecord(data.own.buffer).mark("attached"))
    return Effect.succeed(kinds[data.kind as Exclude<keyof Kinds, "Checkpoint">].fromHandle(local as never) as A)
  })

/**
 * Watches a worker. Call it as soon as the worker is made. Once the scope has closed, the worker's end matters only if
 * it still holds a checkpoint.
 *
 * For a primitive's handle: if the worker crashes, is terminated, or exits with open checkpoints or without attaching,
 * before the outcome is settled, waits on every thread fail with a `WaitError` until a `reset`. For a checkpoint's
 * handle: the checkpoint fails if the worker ends without settling it.
 *
 * A Web Worker reports only uncaught errors. Pass a fiber instead to report more.
 */
export const supervise = (handle: Handle<Shareable>, worker: Worker): Effect.Effect<void, never, Scope.Scope> =>
  Effect.suspend(() => watchWorker(HandleData.openHandle("Threads.supervise", handle, rulesOf), worker))

/** The schema of a handle, for the payload of an RPC to a worker. */
export const schema = <Kind extends keyof Kinds>(kind: Kind): Schema.Codec<Handle<Kinds[Kind]>, unknown> =>
  Schema.Struct({
    effectBarriersLayout: Schema.Int,
    kind: Schema.Literal(checkChoice("Threads.schema: the kind", kind as string, "Checkpoint", ...Object.keys(kinds))),
    description: Schema.String,
    cell: SharedMemory.schema(Int32Array),
    own: SharedMemory.schema(Int32Array)
  }) as unknown as Schema.Codec<Handle<Kinds[Kind]>, unknown>
