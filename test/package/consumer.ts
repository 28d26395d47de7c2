// Compiled against the packed package, and never run. Each expected error is a misuse that must not compile.
import { Cause, Context, Effect, type Fiber, Layer, type Result, Schema, type Scope, type Stream } from "effect"
import {
  type AlreadyActive,
  type AlreadySet,
  type AlreadyShutdown,
  Barrier,
  type Cancelled,
  type Checkpoint,
  CheckpointFailed,
  CountdownEvent,
  CountdownLatch,
  Monitor,
  Phaser,
  PoolBarrier,
  type Primitive,
  type SaturatedCounter,
  ShutdownBarrier,
  type StoreError,
  TaskGroup,
  type TooManyCheckpoints,
  type TooManySignals,
  WaitError,
  WaitGroup,
  type WaitTimeout
} from "effect-barriers"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import * as Schemas from "effect-barriers/Schemas"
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

interface Page {
  readonly url: string
}
interface NotFound {
  readonly _tag: "NotFound"
}
interface RateLimited {
  readonly _tag: "RateLimited"
}
type Refused = NotFound | RateLimited
class Http extends Context.Service<Http, object>()("Http") {}
declare const start: string
declare const fetchAndFollow: <E, R>(
  url: string,
  visit: (url: string) => Effect.Effect<void, E, R>
) => Effect.Effect<Page, NotFound | RateLimited | E, Http | Scope.Scope | R>

const crawl = Effect.gen(function* () {
  const group = yield* TaskGroup.make<Page, NotFound | RateLimited>({ concurrency: 8 })
  const visit = (url: string): Effect.Effect<void, NotFound | RateLimited | Cancelled, Http> =>
    group.add(fetchAndFollow(url, visit), { label: url })
  yield* visit(start)
  return yield* group.join
}).pipe(Effect.scoped)
exactly<Effect.Effect<Array<Page>, Refused | Cancelled, Http>>()(crawl)

declare const tasks: TaskGroup.TaskGroup<Page, Refused>
exactly<Effect.Effect<TaskGroup.TaskGroup<Page>, never, Scope.Scope>>()(TaskGroup.make<Page>({ capacity: "unbounded" }))
exactly<Effect.Effect<void, Refused | Cancelled>>()(tasks.add(Effect.as(Effect.scope, { url: start })))
exactly<Effect.Effect<TaskGroup.Partition<Page, Refused>, Cancelled>>()(tasks.partition)
exactly<Effect.Effect<Array<Page>, Refused | WaitError<Refused> | Cancelled>>()(tasks.quorum(2))
exactly<Effect.Effect<void, WaitError<Refused> | Cancelled | WaitTimeout>>()(tasks.waitFor(1))
exactly<Stream.Stream<Primitive.Snapshot>>()(Monitor.changes(tasks))
export const waitable: Primitive.Waitable<void> = tasks

// A stream needs no type written and no scope.
declare const fetchPage: (path: string) => Effect.Effect<Page & { links: Array<string> }, NotFound, Http | Scope.Scope>
const pages = TaskGroup.stream(
  ["/"],
  Effect.fnUntraced(function* (path, add) {
    exactly<string>()(path)
    exactly<(item: string) => Effect.Effect<void>>()(add)
    const page: Page & { links: Array<string> } = yield* fetchPage(path)
    for (const link of page.links) yield* add(link)
    return page.url
  }),
  { concurrency: 8 }
)
exactly<Stream.Stream<string, NotFound, Http>>()(pages)
declare const paths: Stream.Stream<string, RateLimited, Database | Scope.Scope>
const overStream = TaskGroup.stream(paths, (path, add) => Effect.andThen(fetchPage(path), add(path)), {
  concurrency: "unbounded",
  bufferSize: 1,
  onFailure: "collect"
})
exactly<Stream.Stream<void, Refused, Http | Database | Scope.Scope>>()(overStream)
const overSet = TaskGroup.stream(new Set([1]), (item, add) => Effect.as(add(item + 1), item), { concurrency: 1 })
exactly<Stream.Stream<number>>()(overSet)
const traced = TaskGroup.stream(
  [{ depth: 0 }],
  Effect.fn("visit")(function* ({ depth }, add) {
    yield* add({ depth: depth + 1 })
    return depth
  }),
  { concurrency: 1 }
)
exactly<Stream.Stream<number>>()(traced)
// @ts-expect-error a string is no list of items
void TaskGroup.stream("/", fetchPage, { concurrency: 1 })
// @ts-expect-error a stream must be given its concurrency
void TaskGroup.stream(["/"], fetchPage, {})
// @ts-expect-error add takes only items
void TaskGroup.stream(["/"], (_, add) => add(1), { concurrency: 1 })
// @ts-expect-error a stream cannot drop failures
void TaskGroup.stream(["/"], fetchPage, { concurrency: 1, onFailure: "ignore" })

// The error parameter follows catchReason and instanceof, and is unknown wherever it is left out.
export const typedReason = Effect.catchReason(tasks.wait, "WaitError", "CheckpointFailed", ({ failures }) =>
  Effect.sync(() => exactly<Cause.Cause<Refused>>()(failures[0]!.cause))
)
export const untypedReason = Effect.catchReason(latch.wait, "WaitError", "CheckpointFailed", ({ failures }) =>
  Effect.sync(() => exactly<Cause.Cause<unknown>>()(failures[0]!.cause))
)
export const narrow = (typed: WaitError<Refused> | Cancelled, untyped: Failure, caught: unknown): void => {
  if (typed instanceof WaitError) exactly<WaitError<Refused>>()(typed)
  else exactly<Cancelled>()(typed)
  if (untyped instanceof WaitError) exactly<WaitError>()(untyped)
  else exactly<Cancelled>()(untyped)
  if (caught instanceof WaitError && caught.reason instanceof CheckpointFailed) exactly<number>()(caught.reason.total)
}
declare const failures: ReadonlyArray<Checkpoint.Failure>
exactly<WaitError>()(new WaitError({ reason: new CheckpointFailed({ failures, total: 1 }) }))

declare const batch: Batch.Batch
declare const job: Batch.Job
type InStore = Distributed.Store | Scope.Scope

exactly<Effect.Effect<Batch.Batch, StoreError, InStore>>()(Batch.open("import", { idleLimit: "1 hour", create: false }))
exactly<Effect.Effect<Array<string>, AlreadyShutdown | Failure | StoreError>>()(batch.add(["a"] as const))
exactly<Effect.Effect<void, StoreError>>()(batch.seal)
exactly<Effect.Effect<boolean, StoreError>>()(batch.fail("a", Cause.fail("no")))
exactly<Effect.Effect<Batch.Progress, StoreError>>()(batch.progress)
exactly<Effect.Effect<void, Failure | StoreError>>()(batch.wait)
exactly<Stream.Stream<Primitive.Snapshot, StoreError>>()(Monitor.changes(batch))
exactly<
  Effect.Effect<
    Result.Result<number, "succeeded" | "failed" | "cancelled">,
    "no" | StoreError,
    Database | Distributed.Store
  >
>()(Batch.run(job, work, { lastAttempt: true }))
exactly<Effect.Effect<void, StoreError, Database | InStore>>()(
  Batch.onFinish("imports", ({ state }) => {
    exactly<"released" | "failed" | "cancelled">()(state)
    return work
  })
)
exactly<Stream.Stream<Distributed.Inspection, StoreError, Distributed.Store>>()(Distributed.list({ kind: "Batch" }))
export const joined = Distributed.barrier("steps", 2, { create: false })

// Code written for a store takes a primitive on fibers too.
export const anywhere: ReadonlyArray<CountdownLatch.CountdownLatch<StoreError>> = [latch, remote]
export const provided = Layer.effect(WaitGroup.WaitGroup, Threads.waitGroup())
export const supervised = Effect.flatMap(Threads.share(latch), (handle) => Threads.supervise(handle, new Worker("")))
latch.countDownUnsafe()

// @ts-expect-error a task with an error that its group does not have
void tasks.add(Effect.fail("other"))
// @ts-expect-error or with another result
void tasks.add(Effect.succeed(1))
// @ts-expect-error a task group without a scope
void Effect.runPromise(TaskGroup.make())
// @ts-expect-error a task group cannot drop failures
void TaskGroup.make({ onFailure: "ignore" })
// @ts-expect-error a task group is not in shared memory
void Threads.share(tasks)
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
// @ts-expect-error an attempt must say whether it is the last
void Batch.run(job, work, {})
// @ts-expect-error a job names its batch, and does not hold it
void Batch.run({ batch, key: "a" }, work, { lastAttempt: true })
// @ts-expect-error one key is no list of keys
void batch.add("a")
// @ts-expect-error an error is no Cause
void batch.fail("a", new Error("no"))
// @ts-expect-error a batch cannot ignore failures
void Batch.open("import", { onFailure: "ignore" })
// @ts-expect-error a finishing step is an Effect
void Batch.onFinish("imports", async () => {})
// @ts-expect-error a batch needs a store
void Effect.runPromise(Effect.scoped(Batch.open("import")))

// A schema's type is the real error, and `waitErrorOf` carries the workers' error into it.
const waitErrorOfText = Schemas.waitErrorOf(Schema.String)
export const typedWaitError = (error: typeof waitErrorOfText.Type): WaitError<string> => error
export const anyWaitError = (error: WaitError): typeof Schemas.WaitError.Type => error
export const jobOfPayload = (payload: typeof Schemas.Job.Type): Batch.Job => payload
// @ts-expect-error an error of unknown workers is not known to be typed
export const untypedWaitError = (error: WaitError): typeof waitErrorOfText.Type => error
