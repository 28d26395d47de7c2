// The worker side of the tests. `workerData.job` names what to do with the shared value.
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Threads from "effect-barriers/Threads"
import { once } from "node:events"
import { parentPort, Worker, workerData } from "node:worker_threads"

const { handle, index, job, label = "band 7", memory, rounds } = workerData
const say = (message) => Effect.sync(() => parentPort!.postMessage(message))
const stay = Effect.promise(() => new Promise(() => parentPort!.on("message", () => {})))
const outcomeOf = (wait) =>
  Effect.match(wait, {
    onSuccess: (value) => value ?? "released",
    onFailure: (error: any) => error.reason?._tag ?? error._tag
  })

/** Says "parked" once the wait has suspended, runs `meanwhile`, then says how the wait ended. */
const waitAndTell = Effect.fnUntraced(function* (self, meanwhile = Effect.void) {
  const fiber = yield* Effect.forkChild(outcomeOf(self.wait))
  while ((yield* self.snapshot).waiters === 0) yield* Effect.yieldNow
  yield* Effect.all([say("parked"), meanwhile, Effect.flatMap(Fiber.join(fiber), say)])
})

/**
 * Shares the primitive, or a checkpoint of it, with a worker of its own, which runs the job `inner.job`. Once that has
 * spoken, this worker exits with code 0. With `awaitsExit` it ends by itself, after the inner one.
 */
const handOn = Effect.fnUntraced(function* (self) {
  const { awaitsExit, inner, isSupervised = true, shares } = workerData
  const handle = yield* Threads.share(shares === "a checkpoint" ? yield* self.reserve({ label: "inner" }) : self)
  const worker = new Worker(new URL(import.meta.url), { workerData: { ...inner, handle } })
  if (isSupervised) yield* Threads.supervise(handle, worker)
  yield* Effect.promise(() => once(worker, awaitsExit ? "exit" : "message"))
  if (!awaitsExit) process.exit(0)
}, Effect.scoped)

const jobs = {
  handOn,
  /** As `handOn`, but speaks once its inner worker has, and stays. */
  handOnAndStay: Effect.fnUntraced(function* (self) {
    const handle = yield* Threads.share(self)
    const worker = new Worker(new URL(import.meta.url), { workerData: { job: "hold", handle } })
    yield* Threads.supervise(handle, worker)
    yield* Effect.all([Effect.promise(() => once(worker, "message")), say("holding"), stay])
  }, Effect.scoped),
  handBack: (self) => Effect.flatMap(Effect.flatMap(self.reserve({ label }), Threads.share), say),
  countDown: (latch) => latch.countDown,
  track: (self) => self.track(Effect.void),
  arrive: (barrier) => Effect.flatMap(barrier.wait, ({ generation }) => say(generation)),
  wait: waitAndTell,
  waitWhileBusy: (self) =>
    waitAndTell(
      self,
      Effect.sync(() => void Atomics.wait(memory, 0, 0))
    ),
  use: (checkpoint) => checkpoint.use(say(checkpoint.label)),
  ignore: () => Effect.void,
  fail: (self) => Effect.exit(self.track(Effect.fail(new Error("é".repeat(5000))), { label: "L".repeat(500) })),
  hold: (self) => Effect.all([self.reserve({ label }), say("holding"), stay]),
  exitHolding: (self) => self.reserve({ label: "band 7" }),
  exitParked: (barrier) =>
    waitAndTell(
      barrier,
      Effect.sync(() => process.exit(0))
    ),
  stay: () => Effect.andThen(say("ready"), stay),
  forkForever: (self) => Effect.flatMap(self.fork(Effect.andThen(say("running"), stay)), Fiber.await),
  consume: (barrier) => barrier.track(Effect.andThen(say("consuming"), barrier.draining)),

  /** `memory` has each thread's round, then the faults, the timeouts, and each round's leaders. */
  meet: Effect.fnUntraced(function* (barrier) {
    for (let round = 0; round < rounds; round++) {
      Atomics.store(memory, index, round)
      // The limits differ by thread and round, so that some fall just as the generation trips.
      const attempt = Effect.tapError(barrier.waitFor((round + index) % 3 === 0 ? 1 : 0), () =>
        Effect.sync(() => Atomics.add(memory, 5, 1))
      )
      const { generation, isLeader } = yield* Effect.retry(attempt, {
        while: (error: any) => error._tag === "WaitTimeout"
      })
      const early = [0, 1, 2, 3].some((other) => Atomics.load(memory, other) < round)
      if (early || generation !== round) Atomics.add(memory, 4, 1)
      if (isLeader) Atomics.add(memory, 6 + round, 1)
    }
  }),

  /** Each round, all four threads do 50 pieces and wait. `memory` has the pieces done, then the faults. */
  join: Effect.fnUntraced(function* (group) {
    const barrier: any = yield* Threads.attach(workerData.barrier)
    for (let round = 1; round <= rounds; round++) {
      yield* Effect.all([group.increment, barrier.wait])
      for (let i = 0; i < 50; i++) yield* group.track(Effect.sync(() => Atomics.add(memory, 0, 1)))
      yield* Effect.andThen(group.decrement, group.wait)
      if (Atomics.load(memory, 0) !== round * 200) Atomics.add(memory, 1, 1)
      yield* barrier.wait
    }
  }),

  /** Spends nearly all its time inside changes, to be terminated there. */
  churn: (self) =>
    Effect.forever(
      self.track(
        Effect.andThen(
          Effect.sync(() => Atomics.add(memory, 0, 1)),
          self.add?.(0) ?? self.wait
        )
      ),
      {
        disableYield: true
      }
    )
}

if (job === "throwOnImport") throw new Error("cannot find the model file")
await Effect.runPromiseExit(Effect.flatMap(Threads.attach(handle), jobs[job]) as Effect.Effect<void>)
if (job === "countDown" && workerData.thenThrow) throw new Error("crashed on the way out")
