// A deployed process. It starts a store, and then runs the commands that its parent sends, any number at once.
import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { Effect, Layer, Logger, ManagedRuntime } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { sqlStoreAt } from "../support/sql.ts"
import { commands } from "./commands.ts"

const { address, options } = JSON.parse(process.argv[2])
const store: Layer.Layer<any, any> = address.startsWith("redis:")
  ? Layer.provide(Distributed.layerRedis(options), NodeRedis.layer({ url: address }))
  : sqlStoreAt(address, options)
const runtime = ManagedRuntime.make(Layer.provideMerge(store, Logger.layer([])))
await runtime.context()

process.on("disconnect", () => process.exit())
process.on("message", ({ args, command, id }: any) => {
  runtime.runPromise(Effect.scoped(commands[command](...args))).then(
    (value) => process.send?.({ id, value }),
    (error) => process.send?.({ id, error: `${error._tag}: ${error.message}` })
  )
})
process.send?.("started")
