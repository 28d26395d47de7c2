// Passes a checkpoint to one of Effect's own workers over RPC. The file is both the parent and the worker.
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as NodeWorker from "@effect/platform-node/NodeWorker"
import * as NodeWorkerRunner from "@effect/platform-node/NodeWorkerRunner"
import { Console, Effect, Layer, Schema } from "effect"
import * as Threads from "effect-barriers/Threads"
import { Rpc, RpcClient, RpcGroup, RpcServer } from "effect/rpc"
import { scryptSync } from "node:crypto"
import { isMainThread, Worker } from "node:worker_threads"

const Api = RpcGroup.make(
  Rpc.make("Derive", { payload: { secret: Schema.String, handle: Threads.schema("Checkpoint") } })
)

const Handlers = Api.toLayer({
  Derive: Effect.fnUntraced(function* ({ handle, secret }) {
    const checkpoint = yield* Threads.attach(handle)
    // An empty secret stands for a bug that takes the whole thread down.
    yield* checkpoint.use(Effect.sync(() => (secret === "" ? process.exit(1) : scryptSync(secret, "salt", 32))))
  })
})

const Server = RpcServer.layer(Api).pipe(
  Layer.provide(Handlers),
  Layer.provide(RpcServer.layerProtocolWorkerRunner),
  Layer.provide(NodeWorkerRunner.layer)
)

const Pool = RpcClient.layerProtocolWorker({ size: 2, concurrency: 1 }).pipe(
  Layer.provide(NodeWorker.layer(() => new Worker(import.meta.filename)))
)

const deriveAll = Effect.fnUntraced(function* (secrets: ReadonlyArray<string>) {
  const client = yield* RpcClient.make(Api)
  const round = yield* (yield* Threads.poolBarrier(secrets.length)).activate
  for (const [index, secret] of secrets.entries()) {
    const handle = yield* Threads.share(yield* round.reserve({ label: `secret ${index}` }))
    // The pool picks the thread, so supervise the call: it fails if its worker dies.
    yield* Threads.supervise(handle, yield* Effect.forkChild(client.Derive({ secret, handle })))
  }
  yield* round.wait
  yield* Console.log(`Derived ${secrets.length} keys`)
}, Effect.scoped)

const secrets = process.argv.length > 2 ? process.argv.slice(2) : ["red", "green", "blue"]
if (isMainThread) NodeRuntime.runMain(Effect.provide(deriveAll(secrets), Pool))
else NodeRuntime.runMain(Layer.launch(Server))
