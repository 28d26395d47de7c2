import { assert, describe, it } from "@effect/vitest"
import { Cause, Effect, Fiber } from "effect"
import * as Threads from "effect-barriers/Threads"
import { Worker } from "node:worker_threads"
import { Piscina } from "piscina"
import { Tinypool } from "tinypool"
import {
  assertNoLogs,
  assertOneWarning,
  defectOf,
  failedLabels,
  logsOf,
  park,
  pass,
  range,
  reasonOf,
  timeOut,
  turns,
  withLogs
} from "../../support/helpers.ts"
import { bundled } from "../../support/processes.ts"
import { startWorker } from "../../support/threads.ts"

const test = (name, body) =>
  it.effect(name, () => withLogs((logs) => Effect.gen(() => body({ logs }))) as Effect.Effect<void>)
const failureOf = (wait) => Effect.map(reasonOf("CheckpointFailed", wait), ({ failures }) => failures[0])

describe("supervise", () => {
  test("fails waits when a worker throws on import", function* () {
    const latch = yield* Threads.countdownLatch(3, { onFailure: "ignore" })
    yield* startWorker("throwOnImport", latch)
    assert.include(Cause.pretty((yield* failureOf(latch.wait)).cause), "cannot find the model file")
  })

  test("fails waits on every thread when a worker is terminated, and names what it held", function* () {
    const group = yield* Threads.waitGroup(1)
    const [holder, waiter] = [yield* startWorker("hold", group), yield* startWorker("wait", group)]
    yield* Effect.all([holder.said, waiter.said, Effect.promise(() => holder.worker.terminate()), waiter.exited])
    assert.deepStrictEqual(waiter.messages, ["parked", "CheckpointFailed"])
    // Its checkpoint will never settle, so reporting the failure must not clear it.
    for (const _ of range(2)) assert.deepStrictEqual(yield* failedLabels(group.wait), ["band 7"])
    yield* Effect.andThen(group.reset(0), group.wait)
  })

  test("fails later waits too when a worker dies while an earlier failure is unreported", function* () {
    const group = yield* Threads.waitGroup(0, { onFailure: "failFast" })
    const { said, worker } = yield* startWorker("hold", group)
    yield* Effect.all([said, Effect.exit(group.track(Effect.fail("no"))), Effect.promise(() => worker.terminate())])
    for (const _ of range(2)) yield* failedLabels(group.wait)
  })

  test("fails waits when a worker is terminated before it starts", function* () {
    const latch = yield* Threads.countdownLatch(1)
    void (yield* startWorker("countDown", latch)).worker.terminate()
    yield* failureOf(latch.wait)
  })

  test("fails waits when a worker exits holding a checkpoint", function* () {
    const latch = yield* Threads.countdownLatch(2)
    yield* startWorker("exitHolding", latch)
    const { cause, label } = yield* failureOf(latch.wait)
    assert.deepStrictEqual([label, /exited with 1 open/.test(Cause.pretty(cause))], ["band 7", true])
  })

  test("breaks a barrier when a party exits in the middle of a wait", function* () {
    const barrier = yield* Threads.barrier(3)
    yield* startWorker("exitParked", barrier)
    yield* reasonOf("Broken", barrier.wait)
  })

  for (const job of ["ignore", "throwOnImport", "stay"]) {
    test(`fails a shared checkpoint that its worker leaves open: ${job}`, function* () {
      const round = yield* (yield* Threads.poolBarrier(1)).activate
      const { said, worker } = yield* startWorker(job, yield* round.reserve({ label: "tile 3" }))
      if (job === "stay")
        yield* Effect.andThen(
          said,
          Effect.promise(() => worker.terminate())
        )
      assert.deepStrictEqual(yield* failedLabels(round.wait), ["tile 3"])
    })
  }

  test("changes nothing after a clean exit", function* () {
    const latch = yield* Threads.countdownLatch(2)
    yield* (yield* startWorker("countDown", latch)).exited
    assert.deepInclude(yield* latch.snapshot, { state: "waiting", remaining: 1 })
  })

  test("warns a blocked wait once of a worker that exited without changing the count", function* ({ logs }) {
    const latch = yield* Threads.countdownLatch(1)
    const waiter = yield* park(latch)
    yield* (yield* startWorker("ignore", latch)).exited
    yield* Effect.all([pass(latch, "9 seconds"), assertNoLogs(latch, logs), pass(latch, "1 second")])
    yield* Effect.all([assertOneWarning(latch, logs, "exited"), pass(latch, "1 minute"), assertOneWarning(latch, logs)])
    yield* Effect.andThen(latch.countDown, Fiber.join(waiter))
  })

  for (const job of ["countDown", "track"]) {
    test(`does not warn of a worker that did its part: ${job}`, function* ({ logs }) {
      const latch = yield* Threads.countdownLatch(2)
      yield* (yield* startWorker(job, latch)).exited
      yield* Effect.all([park(latch), pass(latch, "1 minute"), assertNoLogs(latch, logs)])
    })
  }

  test("does not warn of an idle worker's exit while other work is under way", function* ({ logs }) {
    const latch = yield* Threads.countdownLatch(1)
    yield* (yield* startWorker("ignore", latch)).exited
    yield* Effect.all([latch.reserve(), park(latch), pass(latch, "1 minute"), assertNoLogs(latch, logs)])
  })

  test("warns a barrier's blocked wait of a worker that took part and then exited", function* ({ logs }) {
    const barrier = yield* Threads.barrier(2)
    const { exited } = yield* startWorker("arrive", barrier)
    yield* Effect.all([barrier.wait, exited, park(barrier), pass(barrier, "10 seconds")])
    yield* assertOneWarning(barrier, logs, "onLeave")
  })

  test('with onLeave "break", a clean exit fails a parked wait and later ones, until a reset', function* () {
    const barrier = yield* Threads.barrier(2, { onLeave: "break" })
    const waiter = yield* park(barrier)
    yield* startWorker("ignore", barrier)
    yield* Effect.all([reasonOf("Broken", Fiber.join(waiter)), reasonOf("Broken", barrier.wait), barrier.reset])
    yield* Effect.all([park(barrier), barrier.wait])
  })

  test('with onLeave "break", workers that exit after the last round break nothing', function* () {
    const barrier = yield* Threads.barrier(3, { onLeave: "break" })
    const workers = yield* Effect.replicateEffect(startWorker("arrive", barrier), 2)
    yield* Effect.all([barrier.wait, ...workers.map(({ exited }) => exited)])
    assert.deepStrictEqual(
      workers.flatMap(({ messages }) => messages),
      [0, 0]
    )
    assert.strictEqual((yield* barrier.snapshot).state, "waiting")
    yield* reasonOf("Broken", barrier.wait)
  })

  test("keeps a settled outcome, and logs the crash that came after it", function* () {
    const latch = yield* Threads.countdownLatch(1)
    const lines = yield* logsOf(
      Effect.flatMap(startWorker("countDown", latch, { thenThrow: true }), ({ exited }) => exited)
    )
    assert.match(lines.join(), /^Warn: .*crashed on the way out/s)
    yield* latch.wait
  })

  test("logs a crash that comes after the supervising scope has closed", function* () {
    const handle = yield* Threads.share(yield* (yield* Threads.waitGroup()).reserve())
    const worker = new Worker('throw new Error("nobody is waiting")', { eval: true })
    const exited = Effect.promise(() => new Promise((resolve) => worker.on("exit", resolve)))
    const lines = yield* logsOf(Effect.andThen(Effect.scoped(Threads.supervise(handle, worker)), exited))
    assert.match(lines.join(), /^Warn: .*nobody is waiting/s)
  })

  test("fails waits for a worker that had already ended", function* () {
    const latch = yield* Threads.countdownLatch(1)
    const worker = new Worker("", { eval: true })
    yield* Effect.promise(() => new Promise((resolve) => worker.on("exit", resolve)))
    yield* Effect.andThen(Threads.supervise(yield* Threads.share(latch), worker), failureOf(latch.wait))
  })

  test("still fails what a worker holds after the supervising scope has closed", function* () {
    const group = yield* Threads.waitGroup()
    yield* Effect.scoped(Effect.flatMap(startWorker("hold", group), ({ said }) => said))
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["band 7"])
  })

  test("lets a round close when its worker dies during the closing wait", function* () {
    const pool = yield* Threads.poolBarrier(1)
    const worker = yield* Effect.forkChild(Effect.never)
    const owner = yield* Effect.forkChild(
      Effect.gen(function* () {
        const round = yield* pool.activate
        yield* Threads.supervise(yield* Threads.share(yield* round.reserve({ label: "tile" })), worker)
        return round
      }).pipe(Effect.scoped)
    )
    yield* Effect.andThen(turns(), Fiber.interrupt(worker))
    assert.deepStrictEqual(yield* failedLabels((yield* Fiber.join(owner)).wait), ["tile"])
  })

  test("fails what a worker takes after the supervising scope has closed", function* () {
    const group = yield* Threads.waitGroup()
    const [handle, worker] = [yield* Threads.share(group), yield* Effect.forkChild(Effect.never)]
    yield* Effect.scoped(Threads.supervise(handle, worker))
    yield* (yield* Threads.attach(handle)).reserve({ label: "late" })
    yield* Fiber.interrupt(worker)
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["late"])
  })

  for (const shared of ["the primitive", "a checkpoint"]) {
    test(`names both of two terminated workers, in the error or the log, given ${shared}`, function* ({ logs }) {
      const group = yield* Threads.waitGroup()
      const workers = yield* Effect.forEach(["first", "second"], (label) =>
        shared === "the primitive"
          ? startWorker("hold", group, { label })
          : Effect.flatMap(group.reserve({ label }), (checkpoint) => startWorker("stay", checkpoint))
      )
      for (const { said } of workers) yield* said
      for (const { worker } of workers) yield* Effect.promise(() => worker.terminate())
      const told = [yield* failedLabels(group.wait), logs].join()
      assert.deepStrictEqual([told.match(/first/g), told.match(/second/g)], [["first"], ["second"]])
    })
  }

  test("names every label that a crashed worker held, also one too wide for its record", function* ({ logs }) {
    const group = yield* Threads.waitGroup()
    const [handle, worker] = [yield* Threads.share(group), yield* Effect.forkChild(Effect.never)]
    yield* Threads.supervise(handle, worker)
    const attached = yield* Threads.attach(handle)
    for (const label of ["a".repeat(200), "b", "語".repeat(200)]) yield* attached.reserve({ label })
    yield* Fiber.interrupt(worker)
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["a".repeat(200)])
    yield* assertOneWarning(group, logs, '"b"', "語".repeat(40))
  })

  test("logs a checkpoint that fails with its worker after the outcome", function* ({ logs }) {
    const group = yield* Threads.waitGroup()
    const { said, worker } = yield* startWorker("stay", yield* group.reserve({ label: "tile" }))
    yield* Effect.all([said, group.cancel(), Effect.promise(() => worker.terminate())])
    yield* assertOneWarning(group, logs, '"tile"', "terminated")
  })

  test("refuses what has events but is no worker, and says what to pass", function* () {
    const handle = yield* Threads.share(yield* Threads.waitGroup())
    const piscina = new Piscina({ filename: bundled("poolJob"), minThreads: 0 })
    const tinypool = new Tinypool({ filename: bundled("poolJob"), minThreads: 0 })
    yield* Effect.addFinalizer(() => Effect.promise(() => Promise.all([piscina.destroy(), tinypool.destroy()])))
    for (const other of [piscina, tinypool, new MessageChannel().port1, new EventTarget(), Promise.resolve(), null]) {
      const error = yield* defectOf(Threads.supervise(handle, other as any))
      assert.match(String(error), /^TypeError: .*With a pool, supervise the fiber of each call/)
    }
  })

  test("adds one set of listeners to a worker, however many handles it gets", function* () {
    const group = yield* Threads.waitGroup()
    const { worker } = yield* startWorker("stay", group)
    const before = worker.listenerCount("exit")
    for (const _ of range(50)) yield* Threads.supervise(yield* Threads.share(yield* group.reserve()), worker)
    assert.strictEqual(worker.listenerCount("exit"), before)
  })

  test("takes a fiber, and stops when its scope closes", function* () {
    const latch = yield* Threads.countdownLatch(1)
    const [first, second] = yield* Effect.replicateEffect(Effect.forkChild(Effect.never), 2)
    const handle = yield* Threads.share(latch)
    yield* Effect.all([Effect.scoped(Threads.supervise(handle, first)), Fiber.interrupt(first), timeOut(latch)])
    yield* Effect.all([Threads.supervise(handle, second), Fiber.interrupt(second), failureOf(latch.wait)])
  })
})
