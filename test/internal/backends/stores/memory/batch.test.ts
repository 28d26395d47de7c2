import { Effect } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { batchBehaviour } from "../batch/index.ts"

const connect = () =>
  Effect.map(Distributed.Store, (store) => [store, store]).pipe(Effect.provide(Distributed.layerMemory))

batchBehaviour(connect)
