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
import { localRounds } from "./internal/core/rounds.ts"
import { Ticket } from "./internal/core/ticket.ts"
import { type AnyOptions, checkChoice, checkCount, configure, refuseAction } from "./internal/input.ts"
import { coreOf } from "./internal/members/members.ts"
import type { Config, Rules } from "./internal/rules/tally.ts"
import { Cell, layoutVersion } from "./internal/threads/cell.ts"
import { ThreadCore } from "./internal/threads/core.ts"
import { ThreadCounter } from "./internal/threads/counter.ts"
import { ThreadCycle } from "./internal/threads/cycle.ts"
import {
  coreFor,
  type Description,
  type HandleData,
  openHandle,
  requireSharedMemory,
  ticketFor
} from "./internal/threads/handle.ts"
import { Holdings, holdingsBytes } from "./internal/threads/holdings.ts"
import { watchWorker } from "./internal/threads/supervision.ts"
import type { AnyWorker } from "./internal/threads/workers.ts"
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

const construct = <A>(
  operation: string,
  rules: Rules,
  count: number,
  options: AnyOptions | undefined,
  build: (config: Config, count: number) => A
): Effect.Effect<A> =>
  Effect.sync(() => {
    requireSharedMemory(operation)
    refuseAction(operation, options)
    return build(configure(rules, options), checkCount(operation, count))
  })

const counterOf = (config: Config, count: number): ThreadCounter => new ThreadCounter(config, Cell.make(count))

/** A `CountdownLatch` in shared memory. */
export const countdownLatch = (
  count: number,
  options?: CountingOptions
): Effect.Effect<CountdownLatch.CountdownLatch> =>
  Effect.map(
    construct("Threads.countdownLatch", CountdownLatch.rules, count, options, counterOf),
    CountdownLatch.fromCore
  )

/** A `CountdownEvent` in shared memory. */
export const countdownEvent = (
  count: number,
  options?: CountingOptions
): Effect.Effect<CountdownEvent.CountdownEvent> =>
  Effect.map(
    construct("Threads.countdownEvent", CountdownEvent.rules, count, options, counterOf),
    CountdownEvent.fromCore
  )

/** A `WaitGroup` in shared memory. */
export const waitGroup = (count: number = 0, options?: CountingOptions): Effect.Effect<WaitGroup.WaitGroup> =>
  Effect.map(construct("Threads.waitGroup", WaitGroup.rules, count, options, counterOf), WaitGroup.fromCore)

/** A `ShutdownBarrier` in shared memory. */
export const shutdownBarrier = (options?: CountingOptions): Effect.Effect<ShutdownBarrier.ShutdownBarrier> =>
  Effect.map(
    construct("Threads.shutdownBarrier", ShutdownBarrier.rules, 1, options, counterOf),
    ShutdownBarrier.fromCore
  )

/** A `PoolBarrier` whose rounds' checkpoints can be shared. */
export const poolBarrier = (size: number, options?: CountingOptions): Effect.Effect<PoolBarrier.PoolBarrier> =>
  construct("Threads.poolBarrier", PoolBarrier.rules, size, options, (config) =>
    PoolBarrier.fromRounds(localRounds(config, size, () => counterOf(config, size)))
  )

/** A `Barrier` in shared memory. It has no `action`: let the leader do that work between two waits. */
export const barrier = (parties: number, options?: Barrier.BaseOptions): Effect.Effect<Barrier.Barrier> =>
  construct("Threads.barrier", Barrier.rules, parties, options, (config) =>
    Barrier.fromCore(new ThreadCycle(config, Cell.make(parties)))
  )

/**
 * A handle for one worker. Share again for each further worker, so that `supervise` can tell what each one holds.
 * Sharing a checkpoint takes it over from its scope, and the first thread to settle it wins.
 */
export const share = <A extends Shareable>(value: A): Effect.Effect<Handle<A>> =>
  Effect.sync(() => {
    const ticket = value instanceof Ticket ? (value as Ticket<never>) : undefined
    const core = ticket?.core ?? coreOf("Threads.share", value as Exclude<Shareable, Checkpoint>)
    const { config } = core
    if (!(core instanceof ThreadCore)) {
      throw new TypeError(
        `Threads.share: ${config.title} is not in shared memory. Make it with a constructor of Threads.`
      )
    }
    if (ticket === undefined && config.kind === PoolBarrier.rules.kind) {
      throw new TypeError("Threads.share: a round stays with its owner. Reserve checkpoints and share those.")
    }
    const description: Description = {
      config,
      ...(ticket && { checkpoint: { label: ticket.label, epoch: ticket.epoch } })
    }
    const handle: HandleData = {
      effectBarriersLayout: layoutVersion,
      kind: ticket ? "Checkpoint" : config.kind,
      description: JSON.stringify(description),
      cell: core.cell.words,
      own: ticket ? core.share(ticket) : new Int32Array(new SharedArrayBuffer(holdingsBytes))
    }
    return handle as unknown as Handle<A>
  })

const builders: Record<string, (core: never) => Shareable> = {
  Barrier: Barrier.fromCore<never>,
  CountdownEvent: CountdownEvent.fromCore<never>,
  CountdownLatch: CountdownLatch.fromCore<never>,
  ShutdownBarrier: ShutdownBarrier.fromCore<never>,
  WaitGroup: WaitGroup.fromCore<never>
}

/** What was shared, on this thread. Anything but a handle of this version's layout is a `TypeError` defect. */
export const attach = <A extends Shareable>(handle: Handle<A>): Effect.Effect<A> =>
  Effect.suspend((): Effect.Effect<Shareable> => {
    const data = openHandle("Threads.attach", handle)
    if (data.checkpoint !== undefined) return ticketFor(data)
    return Effect.succeed(builders[data.config.kind]!(coreFor(data, new Holdings(data.own.buffer).attach()) as never))
  }) as Effect.Effect<A>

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
  Effect.suspend(() => watchWorker(openHandle("Threads.supervise", handle), worker))

/** The schema of a handle, for the payload of an RPC to a worker. */
export const schema = <Kind extends keyof Kinds>(kind: Kind): Schema.Codec<Handle<Kinds[Kind]>, unknown> =>
  Schema.Struct({
    effectBarriersLayout: Schema.Int,
    kind: Schema.Literal(
      checkChoice("Threads.schema: the kind", kind as string, "Checkpoint", ...Object.keys(builders))
    ),
    description: Schema.String,
    cell: SharedMemory.schema(Int32Array),
    own: SharedMemory.schema(Int32Array)
  }) as unknown as Schema.Codec<Handle<Kinds[Kind]>, unknown>
