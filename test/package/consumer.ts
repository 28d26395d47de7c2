// Compiled against the packed package, and never run. Each expected error is a misuse that must not compile.
import { Context, Effect, type Fiber, Layer, type Result, type Scope, type Stream } from "effect"
import {
  type AlreadyActive,
  type AlreadySet,
  type AlreadyShutdown,
  Barrier,
  type Cancelled,
  type Checkpoint,
  CountdownEvent,
  CountdownLatch,
  Monitor,
  Phaser,
  PoolBarrier,
  type Primitive,
  type SaturatedCounter,
  ShutdownBarrier,
  type StoreError,
  type TooManyCheckpoints,
  type TooManySignals,
  type WaitError,
  WaitGroup,
  type WaitTimeout
} from "effect-barriers"
import * as Distributed from "effect-barriers/Distributed"
import * as Threads from "effect-barriers/Threads"
import { Worker } from "node:worker_threads"

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false
declare const exactly: <Expected>() => <Actual>(
  value: Actual,
  ...mismatch: Same<Actual, Expected> extends true ? [] : [never]
) => void

class Database extends Context.Service<Database, { readonly url: string }>()("Database") {}
declare const work: Effect.Effect<number, "no", Database>
type Failure = WaitError | Cancelled

const latch = CountdownLatch.makeUnsafe(1)
const event = CountdownEvent.makeUnsafe(1)
const group = WaitGroup.makeUnsafe()
const shutdown = ShutdownBarrier.makeUnsafe()
declare const round: PoolBarrier.ActiveBarrier
declare const remote: Effect.Success<ReturnType<typeof Distributed.countdownLatch>>
declare const claimed: Checkpoint.Checkpoint<StoreError>

exactly<Effect.Effect<void, Failure>>()(latch.wait)
exactly<Effect.Effect<void, Failure | WaitTimeout>>()(latch.waitFor("1 second"))
exactly<Effect.Effect<Result.Result<void, number>, Failure>>()(latch.tryWait)
exactly<Effect.Effect<Primitive.Passage, Failure>>()(Barrier.makeUnsafe(2).wait)
exactly<Effect.Effect<number, "no", Database>>()(work.pipe(group.track))
exactly<Effect.Effect<Fiber.Fiber<number, "no">, TooManyCheckpoints, Database>>()(round.fork(work))
exactly<Effect.Effect<Checkpoint.Checkpoint, never, Scope.Scope>>()(group.checkpoint())
exactly<Effect.Effect<void, AlreadySet | SaturatedCounter>>()(event.increment)
exactly<Effect.Effect<boolean, AlreadySet | TooManySignals>>()(event.signal(2))
exactly<Effect.Effect<boolean, AlreadySet>>()(event.decrement)
exactly<Effect.Effect<Fiber.Fiber<Scope.Scope>, AlreadyShutdown>>()(shutdown.background(Effect.scope))
exactly<Effect.Effect<boolean>>()(ShutdownBarrier.makeUnsafe({ whileDraining: "refuse" }).isDraining)
Distributed.shutdownBarrier("jobs", { whileDraining: "refuse", create: false })
// @ts-expect-error Only a shutdown barrier drains.
WaitGroup.make(0, { whileDraining: "refuse" })
exactly<Effect.Effect<PoolBarrier.ActiveBarrier, AlreadyActive, Scope.Scope>>()(PoolBarrier.makeUnsafe(1).activate)
exactly<Effect.Effect<Phaser.Phaser, never, Database>>()(Phaser.make({ action: work }))
exactly<Layer.Layer<Barrier.Barrier, never, Database>>()(Barrier.layer(2, { action: work }))
exactly<Effect.Effect<void, Failure | StoreError>>()(remote.wait)
exactly<Stream.Stream<Primitive.Snapshot, StoreError>>()(Monitor.changes(remote))

const attached = Effect.flatMap(Threads.share(group), Threads.attach)
exactly<Effect.Effect<WaitGroup.WaitGroup>>()(attached)
const handled = Effect.catchReason(latch.wait, "WaitError", "CheckpointFailed", ({ total }) => Effect.log(total))
exactly<Effect.Effect<void, Failure>>()(handled)

// Code written for a store takes a primitive on fibers too.
export const anywhere: ReadonlyArray<CountdownLatch.CountdownLatch<StoreError>> = [latch, remote]
export const provided = Layer.effect(WaitGroup.WaitGroup, Threads.waitGroup())
export const supervised = Effect.flatMap(Threads.share(latch), (handle) => Threads.supervise(handle, new Worker("")))
latch.countDownUnsafe()

// @ts-expect-error an unhandled refusal
export const refusal: Effect.Effect<unknown> = event.increment
// @ts-expect-error a checkpoint without a scope
void Effect.runPromise(group.checkpoint())
// @ts-expect-error an Unsafe call on a distributed primitive
remote.countDownUnsafe()
// @ts-expect-error nor on its checkpoint
claimed.checkInUnsafe()
// @ts-expect-error a store's error cannot be forgotten
export const forgotten: CountdownLatch.CountdownLatch = remote
// @ts-expect-error one primitive's layer does not provide another
void Effect.runPromise(Effect.provide(WaitGroup.WaitGroup, CountdownLatch.layer(1)))
// @ts-expect-error a round stays with its owner
void Threads.share(round)
// @ts-expect-error a distributed primitive is not in shared memory
void Threads.share(remote)
// @ts-expect-error an action needs fibers
void Threads.barrier(2, { action: Effect.void })
