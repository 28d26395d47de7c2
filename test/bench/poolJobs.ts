// node poolJobs.ts <one|each> <jobs> runs supervised jobs on Piscina, one at a time, and prints the peak of resident
// memory in bytes. The jobs share one WaitGroup, or each has its own. The file is also the pool's worker.
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Threads from "effect-barriers/Threads"
import { isMainThread } from "node:worker_threads"
import { Piscina } from "piscina"

export default (handle) => Effect.runPromise(Effect.flatMap(Threads.attach(handle), (group: any) => group.decrement))

const runJob = Effect.fnUntraced(function* (pool, group) {
  yield* group.increment
  const handle = yield* Threads.share(group)
  const call = yield* Effect.forkChild(Effect.tryPromise(() => pool.run(handle)))
  yield* Threads.supervise(handle, call)
  yield* group.wait
  yield* Fiber.join(call)
}, Effect.scoped)

const main = Effect.gen(function* () {
  const [primitives, jobs] = process.argv.slice(2)
  const pool = new Piscina({ filename: import.meta.url, minThreads: 2, maxThreads: 2 })
  const common = yield* Threads.waitGroup()
  for (let job = 0; job < Number(jobs); job++) {
    yield* runJob(pool, primitives === "one" ? common : yield* Threads.waitGroup())
  }
  console.log(process.resourceUsage().maxRSS * 1024)
  yield* Effect.promise(() => pool.destroy())
})

if (isMainThread) await Effect.runPromise(main as Effect.Effect<void>)
