import { Effect, Layer } from "effect"
import * as Threads from "effect-barriers/Threads"
import { Worker } from "node:worker_threads"
import { bundled } from "./processes.ts"

/** Another handle on a primitive or a checkpoint, as another thread would have. */
export const again = (self) =>
  Effect.flatMap(Threads.share(self), (handle) => Threads.attach(structuredClone(handle))) as any

export const threads = {
  layer: Layer.empty,
  inProcess: true,
  again,
  latch: Threads.countdownLatch,
  event: Threads.countdownEvent,
  group: Threads.waitGroup,
  shutdown: Threads.shutdownBarrier,
  pool: Threads.poolBarrier,
  barrier: Threads.barrier
}

/** Starts a job of `test/internal/threads/worker.ts` on a supervised worker, which is terminated when the scope closes. */
export const startWorker = Effect.fnUntraced(function* (job: string, shared, input = {}) {
  const handle = yield* Threads.share(shared)
  const worker = new Worker(bundled("worker"), {
    workerData: { job, handle, ...input }
  })
  const messages: Array<any> = []
  worker.on("message", (message) => messages.push(message)).on("error", () => {})
  const exited = new Promise<number>((resolve) => worker.on("exit", resolve))
  const first = new Promise<any>((resolve) => worker.once("message", resolve))
  yield* Effect.addFinalizer(() => Effect.promise(() => worker.terminate()))
  yield* Threads.supervise(handle, worker)
  return { worker, messages, exited: Effect.promise(() => exited), said: Effect.promise(() => first) }
})
