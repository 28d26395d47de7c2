import * as Effect from "effect/Effect"
import type { Barrier } from "effect-barriers/Barrier"
import * as Threads from "effect-barriers/Threads"
import { workerData } from "node:worker_threads"
import { type Band, runBand } from "./band.ts"

const { handle, ...band }: Band & { readonly handle: Threads.Handle<Barrier> } = workerData

await Effect.runPromise(Effect.flatMap(Threads.attach(handle), (barrier) => runBand(barrier, band)))
