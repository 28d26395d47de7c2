// A job of the pool trial. Piscina and Tinypool call the default export, and a job's own worker runs this file too.
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as Threads from "effect-barriers/Threads"
import { once } from "node:events"
import { Worker, workerData } from "node:worker_threads"

/** What a job says of itself, in a word of shared memory that the library never sees. */
export const Progress = { queued: 0, started: 1, exiting: 2, failed: 3, done: 4 }

const nap = (millis: number) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, millis)

const work = ({ act, label, millis, progress }) =>
  Effect.suspend(() => {
    Atomics.store(progress, 0, Progress.started)
    nap(millis)
    if (act === "gets stuck") return Effect.promise(() => new Promise(() => setTimeout(() => {}, 120_000)))
    if (act === "exits") {
      Atomics.store(progress, 0, Progress.exiting)
      process.exit(millis % 2)
    }
    Atomics.store(progress, 0, act === "fails" ? Progress.failed : Progress.done)
    return act === "fails" ? Effect.fail(`${label} failed`) : Effect.void
  })

/** Has a worker of its own do the work. With `exitsEarly`, this thread exits while that worker is at it. */
const delegate = Effect.fnUntraced(function* (job, attached) {
  const { exitsEarly, file, label, progress, sharesCheckpoint } = job
  const reserves = sharesCheckpoint && "reserve" in attached
  const handle = yield* Threads.share(reserves ? yield* attached.reserve({ label }) : attached)
  const worker = new Worker(file, { workerData: { innerJob: { ...job, handle, delegates: false } } })
  yield* Threads.supervise(handle, worker)
  if (!exitsEarly) return yield* Effect.promise(() => once(worker, "exit"))
  while (Atomics.load(progress, 0) === Progress.queued) yield* Effect.sleep(1)
  Atomics.store(progress, 0, Progress.exiting)
  process.exit(0)
}, Effect.scoped)

const attachAndRun = (job) =>
  Effect.flatMap(Threads.attach(job.handle), (attached: any) => {
    if (job.delegates) return Effect.asVoid(delegate(job, attached))
    return "use" in attached ? attached.use(work(job)) : attached.track(work(job), { label: job.label })
  })

/** `job.handle` is of a checkpoint or of a primitive. A job that fails after a reset would log a warning. */
export const runJob = (job) => Effect.provide(attachAndRun(job), Logger.layer([])) as Effect.Effect<void, string>

export default (job) => Effect.runPromise(runJob(job))

if (workerData?.innerJob !== undefined) void Effect.runPromiseExit(runJob(workerData.innerJob))
