import * as Schema from "effect/Schema"
import * as Threads from "effect-barriers/Threads"
import * as Rpc from "effect/rpc/Rpc"
import * as RpcGroup from "effect/rpc/RpcGroup"
import * as SharedMemory from "effect/workers/SharedMemory"

const payload = {
  handle: Schema.Union([Threads.schema("Checkpoint"), Threads.schema("WaitGroup"), Threads.schema("ShutdownBarrier")]),
  progress: SharedMemory.schema(Int32Array),
  plan: Schema.Any
}

export const Api = RpcGroup.make(Rpc.make("Run", { payload, error: Schema.String }))
