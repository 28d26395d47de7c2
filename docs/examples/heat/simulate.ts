import { Effect } from "effect"
import * as Threads from "effect-barriers/Threads"
import { Worker } from "node:worker_threads"
import { runBand } from "./band.ts"
import { gridAfter, makePlate } from "./grid.ts"

/** One band for each thread. The calling thread takes the first. `millis` leaves out starting the workers. */
export const simulate = Effect.fnUntraced(function* (size: number, steps: number, bands: number) {
  const plate = makePlate(size)
  const barrier = yield* Threads.barrier(bands, { name: "heat", onLeave: "break" })
  for (let band = 1; band < bands; band++) {
    const handle = yield* Threads.share(barrier)
    const workerData = { handle, plate, steps, band, bands }
    const worker = yield* Effect.acquireRelease(
      Effect.sync(() => new Worker(new URL("worker.ts", import.meta.url), { workerData })),
      (started) => Effect.promise(() => started.terminate())
    )
    // If the worker dies or exits early, the barrier breaks, and the other threads fail instead of waiting for ever.
    yield* Threads.supervise(handle, worker)
  }
  const millis = yield* runBand(barrier, { plate, steps, band: 0, bands })
  return { grid: gridAfter(plate, steps), millis }
}, Effect.scoped)
