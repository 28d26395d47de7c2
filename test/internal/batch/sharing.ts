import { assert } from "@effect/vitest"
import { Effect, Exit } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { range, storeFailure } from "../../support/helpers.ts"
import { assertProgress, filled, jobOf, mustNotRun, notLast, succeed } from "./tools.ts"

const atOnce = { concurrency: "unbounded" } as const

export const sharing = (test) => {
  test("of those who create a batch at once, one decides its options, and one who differs is refused", function* () {
    const opening = ["imports", "exports", undefined, "imports"].map((topic) => Batch.open("batch", { topic }))
    const exits = yield* Effect.forEach(opening, Effect.exit, atOnce)
    assert.deepStrictEqual(exits.map(Exit.isSuccess), [true, false, true, true])
    assert.strictEqual((yield* Distributed.inspect("batch")).topic, "imports")
  })

  test("one who only joins does not keep another from creating at the same time", function* () {
    const [, created] = yield* Effect.all([Effect.exit(Batch.open("batch", { create: false })), filled(["a"])], atOnce)
    yield* succeed(created, "a")
  })

  test("first attempts at once are each told that there is no such batch, and work once there is", function* () {
    const keys = range(300).map(String)
    const isMissing = (key) => storeFailure("Missing", Batch.run({ batch: "batch", key }, mustNotRun, notLast))
    yield* Effect.forEach(keys, isMissing, atOnce)
    const batch = yield* filled(keys)
    yield* Effect.forEach(keys, (key) => succeed(batch, key), atOnce)
    yield* assertProgress(batch, { succeeded: 300 })
  })

  test("attempts at once find the name's next batch, and the old handle does not reach it", function* ({ there }) {
    const old = yield* filled(["a"])
    yield* succeed(old, "a")
    yield* there(Distributed.remove("batch"))
    const next = yield* there(filled(["a", "b", "c"]))
    yield* Effect.forEach(["a", "b"], (key) => succeed(next, key), atOnce)
    yield* storeFailure("Missing", old.add(["d"]))
    yield* Batch.run(jobOf(next, "c"), Effect.void, notLast)
    yield* assertProgress(next, { total: 3, succeeded: 3 })
  })

  test("a handle on the name's next batch works while the process still knows the old one", function* ({ there }) {
    yield* filled(["a"])
    yield* there(Distributed.remove("batch"))
    const next = yield* filled(["b"])
    yield* succeed(next, "b")
    yield* assertProgress(next, { total: 1, succeeded: 1 })
  })

  test("another idleLimit is reported under that name, as a duration", function* () {
    yield* Batch.open("batch", { idleLimit: "1 hour" })
    const error = yield* Effect.flip(Batch.open("batch", { idleLimit: "5 minutes" }))
    assert.include(error.message, "the name is in use with idleLimit 1h, not 5m")
  })
}
