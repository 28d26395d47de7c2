import { assert, it } from "@effect/vitest"
import { Context, Duration, Effect, Fiber, Layer } from "effect"
import { Barrier, CountdownEvent, CountdownLatch, PoolBarrier, ShutdownBarrier, WaitGroup } from "effect-barriers"
import { TestClock } from "effect/testing"
import { heldWork, logsOf, park, range, turns } from "./support/helpers.ts"

it.effect("each layer provides its primitive under the module's key", () =>
  Effect.gen(function* () {
    const round = yield* (yield* PoolBarrier.PoolBarrier).activate
    const keys = [
      CountdownLatch.CountdownLatch,
      CountdownEvent.CountdownEvent,
      WaitGroup.WaitGroup,
      Barrier.Barrier,
      ShutdownBarrier.ShutdownBarrier
    ]
    const snapshots = yield* Effect.forEach([...(yield* Effect.all(keys)), round], (self) => self.snapshot)
    assert.deepStrictEqual(
      snapshots.map(({ name, remaining }) => `${name} ${remaining}`),
      ["latch 2", "event 3", "group 4", "barrier 5", "shutdown 1", "pool 6"]
    )
  }).pipe(
    Effect.provide([
      CountdownLatch.layer(2, { name: "latch" }),
      CountdownEvent.layer(3, { name: "event" }),
      WaitGroup.layer(4, { name: "group" }),
      Barrier.layer(5, { name: "barrier" }),
      ShutdownBarrier.layer({ name: "shutdown" }),
      PoolBarrier.layer(6, { name: "pool" })
    ])
  )
)

it.effect("a second primitive lives under the user's own key", () => {
  class Uploads extends Context.Service<Uploads, WaitGroup.WaitGroup>()("Uploads") {}
  return Effect.gen(function* () {
    assert.deepStrictEqual([yield* (yield* Uploads).count, yield* (yield* WaitGroup.WaitGroup).count], [7, 0])
  }).pipe(Effect.provide([Layer.effect(Uploads, WaitGroup.make(7)), WaitGroup.layer()]))
})

it.effect("a shutdown layer passes whileDraining on", () =>
  Effect.gen(function* () {
    const jobs = yield* ShutdownBarrier.ShutdownBarrier
    yield* Effect.andThen(jobs.spawn, park(jobs, jobs.drain({ grace: "1 hour" })))
    assert.strictEqual((yield* Effect.flip(jobs.spawn))._tag, "AlreadyShutdown")
    yield* jobs.done
  }).pipe(Effect.provide(ShutdownBarrier.layer({ whileDraining: "refuse" })))
)

const ticks = WaitGroup.makeUnsafe()

it.effect("a module-level group reset to 750 fires while four workers tick 1,000 times", () =>
  Effect.gen(function* () {
    let ticked = 0
    yield* ticks.reset(750)
    const waiter = yield* park(
      ticks,
      Effect.map(ticks.wait, () => ticked)
    )
    const tick = Effect.all([Effect.sync(() => ticked++), ticks.tick, Effect.yieldNow])
    yield* Effect.forEach(range(4), () => Effect.replicateEffect(tick, 250), { concurrency: 4 })
    const firedAt = yield* Fiber.join(waiter)
    assert.isTrue(firedAt >= 750 && firedAt < 1000, `fired at ${firedAt}`)
    assert.deepStrictEqual([ticked, yield* ticks.count], [1000, 0])
  })
)

it("makeUnsafe throws a RangeError for a bad count", () => {
  for (const module of [Barrier, CountdownEvent, CountdownLatch, PoolBarrier, WaitGroup]) {
    assert.throws(() => module.makeUnsafe(-1), RangeError, /\.make: .*got -1/)
  }
})

it.effect("pending checkpoints carry their age on Effect's clock", () =>
  Effect.gen(function* () {
    const group = yield* WaitGroup.make()
    yield* Effect.all([group.reserve({ label: "old" }), TestClock.adjust(3000), group.reserve(), TestClock.adjust(500)])
    assert.deepStrictEqual((yield* group.snapshot).pending, [
      { label: "old", age: Duration.millis(3500) },
      { label: undefined, age: Duration.millis(500) }
    ])
  })
)

it.effect("the shutdown layer finishes its jobs when it closes, and logs nothing after a clean drain", () =>
  Effect.gen(function* () {
    const job = heldWork()
    const submit = ShutdownBarrier.ShutdownBarrier.use((barrier) => barrier.background(job.run))
    const service = yield* Effect.forkChild(logsOf(Effect.provide(submit, ShutdownBarrier.layer())))
    yield* Effect.andThen(job.started, turns())
    assert.isUndefined(service.pollUnsafe())
    yield* job.finish
    assert.deepStrictEqual(yield* Fiber.join(service), [])
  })
)

it.effect("the shutdown layer gives up after its own grace period, also on work without a checkpoint", () =>
  Effect.gen(function* () {
    const spawn = ShutdownBarrier.ShutdownBarrier.use((barrier) => barrier.spawn)
    const service = yield* Effect.forkChild(logsOf(Effect.provide(spawn, ShutdownBarrier.layer({ grace: 50 }))))
    yield* Effect.andThen(turns(), TestClock.adjust(50))
    assert.match((yield* Fiber.join(service)).join(), /grace period ended.*without a checkpoint/)
  })
)
