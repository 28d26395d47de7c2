/**
 * The pools that people use, behind one interface. `run(job)` is the call. `runAbortably(job)` also has the pool stop
 * the job when the call is interrupted. `recycle` has the pool replace threads.
 */
import * as NodeWorker from "@effect/platform-node/NodeWorker"
import { Effect, Layer } from "effect"
import { RpcClient } from "effect/rpc"
import { Worker } from "node:worker_threads"
import { Piscina } from "piscina"
import { Tinypool } from "tinypool"
import { bundled } from "../../support/processes.ts"
import { Api } from "./poolRpc.ts"

const promisePool = (make: () => any, recycle: (pool) => Effect.Effect<unknown>) =>
  Effect.gen(function* () {
    const pool = yield* Effect.acquireRelease(Effect.sync(make), (made) => Effect.promise(() => made.destroy()))
    // Both emit the errors of threads that have no call.
    pool.on("error", () => {})
    return {
      run: (job) => Effect.tryPromise(() => pool.run(job)),
      runAbortably: (job) => Effect.tryPromise((signal) => pool.run(job, { signal })),
      recycle: recycle(pool)
    }
  })

/** Piscina and Effect retire the threads above their minimum that have been idle for this long. */
const idleMillis = 100
const idle = Effect.sleep(2 * idleMillis)

export const pools = {
  Piscina: promisePool(
    () => new Piscina({ filename: bundled("poolJob"), minThreads: 1, maxThreads: 3, idleTimeout: idleMillis }),
    () => idle
  ),
  Tinypool: promisePool(
    () => new Tinypool({ filename: bundled("poolJob"), minThreads: 2, maxThreads: 3 }),
    (pool) => Effect.promise(() => pool.recycleWorkers())
  ),
  "Effect's RPC pool": Effect.gen(function* () {
    const protocol = RpcClient.layerProtocolWorker({ minSize: 1, maxSize: 3, concurrency: 1, timeToLive: idleMillis })
    const workers = NodeWorker.layer(() => new Worker(bundled("poolRpcWorker")))
    const client = yield* Effect.provide(RpcClient.make(Api), yield* Layer.build(Layer.provide(protocol, workers)))
    const run = ({ handle, progress, ...plan }) => client.Run({ handle, progress, plan })
    return { run, runAbortably: run, recycle: idle }
  })
}
