// A program that leaves batches open, due and backing off. It must end by itself, with the layer still open.
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Scope from "effect/Scope"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"

const program = Effect.gen(function* () {
  yield* Batch.onFinish("topic", () => Effect.fail("no"))
  yield* (yield* Batch.open("ended", { topic: "topic" })).seal
  // The second is further off than one timer can reach.
  for (const idleLimit of ["1 hour", "100 days"] as const) {
    const batch = yield* Batch.open(idleLimit, { topic: idleLimit, idleLimit })
    yield* Batch.onFinish(idleLimit, () => Effect.void)
    yield* batch.add(["done", "running", "queued"])
    yield* Batch.run({ batch: batch.name, key: "done" }, Effect.sleep(5), { lastAttempt: true })
    yield* Effect.ignore(batch.waitFor(5))
    yield* Effect.forkScoped(Batch.run({ batch: batch.name, key: "running" }, Effect.never, { lastAttempt: true }))
    yield* Effect.ignore(batch.waitFor(5))
  }
})

const layer = Layer.merge(Distributed.layerMemory, Logger.layer([]))
const context = await Effect.runPromise(Layer.buildWithScope(layer, Scope.makeUnsafe()))
await Effect.runPromiseWith(context)(Effect.scoped(program))
console.log("closed")
