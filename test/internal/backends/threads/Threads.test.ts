import { assert, describe, it } from "@effect/vitest"
import { Cause, Effect, Exit, Fiber, Scope } from "effect"
import { CountdownLatch } from "effect-barriers"
import * as Threads from "effect-barriers/Threads"
import { Worker } from "node:worker_threads"
import { vi } from "vitest"
import {
  assertBlocked,
  assertInterrupted,
  assertNoLogs,
  assertOneWarning,
  defectOf,
  eventually,
  failedLabels,
  failsWith,
  logsOf,
  park,
  pass,
  pendingLabels,
  range,
  reasonOf,
  seeded,
  timeOut,
  turns,
  withLogs
} from "../../../support/helpers.ts"
import { startScript } from "../../../support/processes.ts"
import { again, startWorker } from "../../../support/threads.ts"

const test = (name, body) =>
  it.effect(name, () => withLogs((logs) => Effect.gen(() => body({ logs }))) as Effect.Effect<void>)
const words = (count) => new Int32Array(new SharedArrayBuffer(4 * count))
const failureOf = (wait) => Effect.map(reasonOf("CheckpointFailed", wait), ({ failures }) => failures[0])

describe("across real threads", () => {
  test("workers release a waiter on another worker", function* () {
    const latch = yield* Threads.countdownLatch(2)
    const waiter = yield* startWorker("wait", latch)
    yield* Effect.all([waiter.said, startWorker("countDown", latch), startWorker("countDown", latch), latch.wait])
    assert.deepStrictEqual([yield* waiter.exited, waiter.messages], [0, ["parked", "released"]])
  })

  test("a round's shared checkpoints wait for workers that are slow to start", function* () {
    const round = yield* (yield* Threads.poolBarrier(2)).activate
    const checkpoints = [yield* round.reserve({ label: "a" }), yield* round.reserve({ label: "b" })]
    const waiter = yield* park(round)
    assert.strictEqual(yield* (yield* startWorker("use", checkpoints[0])).said, "a")
    yield* eventually(pendingLabels(round), (labels) => labels.join() === "b")
    assert.isFalse(yield* checkpoints[0].checkIn)
    yield* Effect.all([assertBlocked(round, waiter), startWorker("use", checkpoints[1]), Fiber.join(waiter)])
  })

  test("a round fails when a worker clears the last of too few checkpoints", function* () {
    const round = yield* (yield* Threads.poolBarrier(2)).activate
    yield* startWorker("use", yield* round.reserve())
    yield* reasonOf("InsufficientCheckpoints", round.wait)
  })

  test("a failure crosses as a bounded label and message", function* () {
    const latch = yield* Threads.countdownLatch(1)
    yield* startWorker("fail", latch)
    const { cause, label } = yield* failureOf(latch.wait)
    const { message } = Cause.squash(cause) as Error
    assert.strictEqual(label, `${"L".repeat(199)}…`)
    assert.match(message, /^Error: é{100,1500}…$/)
  })

  test("a group's failure that a worker has been given still fails the parent's wait", function* () {
    const group = yield* Threads.waitGroup()
    const checkpoint = yield* group.reserve({ label: "a" })
    const { exited, messages, said } = yield* startWorker("wait", group)
    yield* Effect.all([said, checkpoint.fail(Cause.fail("no")), exited])
    assert.deepStrictEqual([messages, yield* failedLabels(group.wait)], [["parked", "CheckpointFailed"], ["a"]])
  })

  test("cancel interrupts another thread's forks, and a drain reaches its consumers", function* () {
    const [group, barrier] = [yield* Threads.waitGroup(), yield* Threads.shutdownBarrier()]
    const [forker, consumer] = [yield* startWorker("forkForever", group), yield* startWorker("consume", barrier)]
    yield* Effect.all([forker.said, consumer.said, group.cancel(), barrier.drain({ grace: 1 })])
    yield* eventually(group.count, (count) => count === 0)
    assert.strictEqual(yield* consumer.exited, 0)
  })

  for (const [outcome, end] of Object.entries({
    released: (group) => group.decrement,
    Cancelled: (group) => group.cancel(),
    CheckpointFailed: (group) => Effect.andThen(Effect.exit(group.track(Effect.fail("no"))), group.decrement)
  })) {
    test(`a thread that was busy through later outcomes still gets its own: ${outcome}`, function* () {
      const group = yield* Threads.waitGroup(1)
      const memory = words(1)
      const { exited, messages, said } = yield* startWorker("waitWhileBusy", group, { memory })
      yield* Effect.andThen(said, end(group))
      for (const later of [group.cancel(), group.decrement, group.cancel()]) {
        yield* Effect.all([group.reset(1), park(group), later])
      }
      Atomics.store(memory, 0, 1)
      Atomics.notify(memory, 0)
      yield* exited
      assert.deepStrictEqual(messages, ["parked", outcome])
    })
  }
})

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

  test("lets a round close when its worker dies during the closing wait, or halfway through settling", function* () {
    for (const isHalfway of [false, true]) {
      const pool = yield* Threads.poolBarrier(1)
      const worker = yield* Effect.forkChild(Effect.never)
      const owner = yield* Effect.forkChild(
        Effect.gen(function* () {
          const round = yield* pool.activate
          const handle: any = yield* Threads.share(yield* round.reserve({ label: "tile" }))
          // What a worker writes just before it changes the count.
          if (isHalfway) handle.own[0] = 2
          yield* Threads.supervise(handle, worker)
          return round
        }).pipe(Effect.scoped)
      )
      yield* Effect.andThen(turns(), Fiber.interrupt(worker))
      assert.deepStrictEqual(yield* failedLabels((yield* Fiber.join(owner)).wait), ["tile"])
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

describe("under stress", () => {
  test("four threads with timeouts racing the trip: no early release, no lost wake-up, one leader", function* () {
    const rounds = 1000
    const barrier = yield* Threads.barrier(4)
    const memory = words(6 + rounds)
    const workers = yield* Effect.forEach(range(4), (index) => startWorker("meet", barrier, { index, memory, rounds }))
    assert.deepStrictEqual(yield* Effect.forEach(workers, ({ exited }) => exited), [0, 0, 0, 0])
    assert.strictEqual(memory[4], 0)
    assert.isAbove(memory[5], 0, "some waits timed out")
    assert.isTrue(memory.subarray(6).every((leaders) => leaders === 1))
  })

  test("four threads track and wait on one group, and none is released early", function* () {
    const [group, barrier] = [yield* Threads.waitGroup(), yield* Threads.barrier(4)]
    const memory = words(2)
    const start = Effect.flatMap(Threads.share(barrier), (handle) =>
      startWorker("join", group, { barrier: handle, memory, rounds: 500 })
    )
    for (const { exited } of yield* Effect.replicateEffect(start, 4)) yield* exited
    assert.deepStrictEqual([...memory], [500 * 200, 0])
  })

  const below = seeded(5)
  for (const trial of range(8)) {
    const steps = 1 + below(20_000)
    test(`no wait hangs when a worker is terminated after about ${steps} steps`, function* () {
      const self: any = yield* trial % 2 === 0 ? Threads.waitGroup(1) : Threads.barrier(2)
      const memory = words(1)
      const [victim, other] = yield* Effect.replicateEffect(startWorker("churn", self, { memory }), 2)
      yield* eventually(Effect.sleep(0).pipe(Effect.map(() => Atomics.load(memory, 0))), (done) => done >= steps)
      yield* Effect.promise(() => victim.worker.terminate())
      yield* failsWith("WaitError", self.wait)
      yield* trial % 2 === 0 ? Effect.promise(() => other.worker.terminate()) : other.exited

      // The shared state is still whole.
      if (trial % 2 === 0) assert.oneOf(yield* self.count, [1, 2, 3])
      yield* trial % 2 === 0 ? self.reset(0) : self.reset
      yield* Effect.replicateEffect(self.wait, 2, { concurrency: 2 })
    })
  }
})

describe("handles", () => {
  test("sharing a scoped checkpoint takes it over, and the first thread to settle it wins", function* () {
    const group = yield* Threads.waitGroup(1)
    const scope = yield* Scope.make()
    const checkpoint = yield* Scope.provide(group.checkpoint({ label: "a" }), scope)
    const [first, second] = [yield* again(checkpoint), yield* again(checkpoint)]
    yield* Scope.close(scope, Exit.void)
    assert.deepStrictEqual(yield* pendingLabels(group), ["a"])
    assert.deepStrictEqual(yield* Effect.all([first.checkIn, second.checkIn, checkpoint.checkIn, group.count]), [
      true,
      false,
      false,
      1
    ])
    assert.isFalse(yield* (yield* again(checkpoint)).checkIn)
  })

  test("a use around sharing a checkpoint leaves it open", function* () {
    const latch = yield* Threads.countdownLatch(1)
    const checkpoint = yield* latch.reserve()
    const shared = yield* checkpoint.use(again(checkpoint))
    assert.deepStrictEqual(yield* Effect.all([latch.count, (shared as any).checkIn]), [1, true])
  })

  test("a use after sharing a checkpoint keeps its result, and warns of the right order", function* ({ logs }) {
    const latch = yield* Threads.countdownLatch(1)
    const checkpoint = yield* latch.reserve({ label: "tile" })
    yield* Threads.share(checkpoint)
    assert.strictEqual(yield* checkpoint.use(Effect.succeed("posted")), "posted")
    yield* Effect.andThen(latch.wait, assertOneWarning(latch, logs, '"tile"', "use", "share"))
  })

  test("a use around sharing a checkpoint, and the worker's use, log nothing", function* ({ logs }) {
    const latch = yield* Threads.countdownLatch(1)
    const checkpoint = yield* latch.reserve()
    const shared: any = yield* checkpoint.use(again(checkpoint))
    yield* Effect.all([shared.use(Effect.void), latch.wait, assertNoLogs(latch, logs)])
  })

  test("a fork is interrupted by a cancel that a reset has already undone", function* () {
    const group = yield* Threads.waitGroup()
    const fork = yield* group.fork(Effect.never)
    const other = yield* again(group)
    yield* Effect.all([other.cancel(), other.reset(0), assertInterrupted(fork)])
  })

  test("a waiter whose outcome was overwritten fails instead of guessing", function* () {
    const barrier = yield* Threads.barrier(3)
    const other = yield* again(barrier)
    const waiter = yield* park(barrier)
    for (const _ of range(100))
      Effect.runSync(Effect.all([Effect.forkChild(other.wait, { startImmediately: true }), other.reset]) as any)
    assert.include((yield* reasonOf("Broken", Fiber.join(waiter))).message, "overwritten")
  })

  test("one waitAsync serves every fiber and attachment of a thread", function* () {
    const latch = yield* Threads.countdownLatch(1)
    const other = yield* again(latch)
    using waitAsync = vi.spyOn(Atomics, "waitAsync")
    const waiters = yield* Effect.forEach([latch, other, latch, other], (self) => park(self))
    assert.lengthOf(waitAsync.mock.calls, 1)
    yield* Effect.andThen(latch.countDown, Fiber.joinAll(waiters))
  })

  test("misuse is a defect that says what to do", function* () {
    const latch = yield* Threads.countdownLatch(1)
    const handle: any = yield* Threads.share(latch)
    const round: any = yield* (yield* Threads.poolBarrier(0)).activate
    for (const [misuse, message] of [
      [Threads.attach(undefined as any), /expected a handle from Threads\.share, got undefined/],
      [Threads.attach(latch as any), /expected a handle/],
      [Threads.attach({ ...handle, effectBarriersLayout: 1 }), /layout 1.*reads layout 2/],
      [Threads.attach({ ...handle, cell: handle.cell.slice() }), /lost its shared memory/],
      [Threads.supervise({} as any, {} as any), /expected a handle/],
      [Threads.supervise(handle, {} as any), /expected a Node Worker/],
      [Threads.share(CountdownLatch.makeUnsafe(1)), /not in shared memory/],
      [Threads.share(round), /Reserve checkpoints and share those/],
      [Threads.share({} as any), /expected a primitive/],
      [Threads.barrier(2, { action: Effect.void } as any), /an action needs fibers/]
    ] as const) {
      assert.match((yield* defectOf(misuse)).message, message)
    }
    assert.strictEqual((yield* latch.snapshot).state, "waiting")
  })
})

describe("the process", () => {
  const run = (name) => startScript("test/internal/backends/threads/process.ts", [name]).exited

  it.each([
    ["stays up while its only work is a wait, then exits by itself", "released"],
    ["exits by itself after a wait timed out", "WaitTimeout"],
    ["explains a runtime without SharedArrayBuffer", "cross-origin isolated"]
  ])("%s", async (name, printed) => {
    const { code, stdout } = await run(name)
    assert.include(stdout, printed)
    assert.strictEqual(code, 0)
  })
})
