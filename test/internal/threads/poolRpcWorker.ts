import * as NodeWorkerRunner from "@effect/platform-node/NodeWorkerRunner"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as RpcServer from "effect/rpc/RpcServer"
import { runJob } from "./poolJob.ts"
import { Api } from "./poolRpc.ts"

RpcServer.layer(Api).pipe(
  Layer.provide(Api.toLayer({ Run: ({ handle, plan, progress }) => runJob({ ...plan, handle, progress }) })),
  Layer.provide(RpcServer.layerProtocolWorkerRunner),
  Layer.provide(NodeWorkerRunner.layer),
  Layer.launch,
  Effect.runFork
)
