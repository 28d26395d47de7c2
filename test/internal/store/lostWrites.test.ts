import { assert } from "@effect/vitest"
import { Effect, Layer, Option } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { storeFailure } from "../../support/helpers.ts"
import { consumer, filled, jobOf, labelsOf, notLast, sealed, until } from "../batch/tools.ts"
import { onEachServer, serverTests } from "./servers.ts"

const withHandle = (joining, use) => Effect.scoped(Effect.flatMap(joining, use))
const joinBatch = Batch.open("batch", { create: false })
const joinGroup = Distributed.waitGroup("group")
const hasFailed = (name) => until(Distributed.inspect(name), ({ state }) => state === "failed")

onEachServer((server) => {
  const test = serverTests(server)

  /** Runs the writes, and then loses them. */
  const losing = (backUp, writes) => Effect.flatMap(backUp, (restore: any) => Effect.andThen(writes, restore))

  for (const otherWrites of [0, 3]) {
    const title = `a job whose closed handle added a child that is lost fails its batch, after ${otherWrites} other writes`
    test(title, function* ({ backUp, there }) {
      const batch = yield* there(sealed(["parent"], { topic: "imports" }))
      const steps = yield* there(consumer("imports"))
      const addChild = withHandle(joinBatch, ({ add }) => add(["child"]))
      // These bring the store's version past that of the lost write.
      const others = Effect.replicateEffect(Effect.ignore(there(batch.add([]))), otherWrites)
      yield* Effect.exit(Batch.run(jobOf(batch, "parent"), Effect.andThen(losing(backUp, addChild), others), notLast))
      const summary = yield* steps.next
      assert.deepStrictEqual([summary.state, labelsOf(summary.failures)], ["failed", ["the store"]])
    })
  }

  test("a producer that has closed its handle notices that its add is lost", function* ({ backUp, there }) {
    yield* there(Batch.open("batch"))
    yield* losing(
      backUp,
      withHandle(joinBatch, ({ add }) => add(["a"]))
    )
    yield* there(hasFailed("batch"))
  })

  test("a closed handle's lost increment is noticed, though another wrote after it", function* ({ backUp, there }) {
    const group = yield* there(joinGroup)
    const increment = withHandle(joinGroup, ({ increment }) => increment)
    yield* losing(backUp, increment)
    yield* Effect.ignore(Effect.andThen(Effect.replicateEffect(group.increment, 3), increment))
    yield* there(hasFailed("group"))
    yield* storeFailure("Missing", group.wait)
  })

  test("a claim does not check in over an increment that its work made and the store lost", function* (tools) {
    const group = yield* tools.there(joinGroup)
    const token = yield* Effect.flatMap(group.reserve(), (one: any) => Distributed.token(one))
    const checkpoint: any = Option.getOrThrow(yield* Distributed.claim(token))
    const increment = withHandle(joinGroup, ({ increment }) => increment)
    yield* storeFailure("Missing", checkpoint.use(losing(tools.backUp, increment)))
    yield* storeFailure("Missing", group.wait)
  })

  test("if the batch is released before the loss is noticed, that is logged, and the writer's wait fails", function* ({
    backUp,
    layer,
    logs,
    there
  }) {
    const theirs = yield* there(filled([]))
    const mine = yield* joinBatch
    const unsealed = yield* backUp
    // By a process that then ends, and so does not notice that its seal is missing for a while.
    yield* Effect.provide(
      withHandle(joinBatch, ({ seal }) => seal),
      Layer.fresh(layer)
    )
    const released = yield* backUp
    // The add goes to a primary that has not seen the seal. The one that takes over never had the add.
    yield* Effect.all([unsealed, Effect.replicateEffect(mine.add(["child"]), 3), released])
    yield* until(Effect.void, () => logs.some((line) => line.includes("has ended without changes")))
    yield* storeFailure("Missing", mine.wait)
    yield* theirs.wait
  })
})
