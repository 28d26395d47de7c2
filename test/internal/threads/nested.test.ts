import { assert, describe, it } from "@effect/vitest"
import { Effect } from "effect"
import * as Threads from "effect-barriers/Threads"
import { failedLabels } from "../../support/helpers.ts"
import { startWorker } from "../../support/threads.ts"

const test = (name, body) => it.effect(name, () => Effect.gen(body) as Effect.Effect<void>)

// Node stops the workers of a worker that exits, and tells nobody.
describe("a worker that exits with code 0 fails the wait", () => {
  const ownWorker = "a worker of its own"
  for (const [what, input, label] of [
    ["has a checkpoint", { shares: "a checkpoint", inner: { job: "stay" } }, "inner"],
    [
      "has a checkpoint, unsupervised",
      { shares: "a checkpoint", isSupervised: false, inner: { job: "stay" } },
      "inner"
    ],
    ["took a checkpoint", { inner: { job: "hold" } }, ownWorker],
    ["has yet to count down", { inner: { job: "stay" } }, ownWorker],
    ["has a worker that took a checkpoint", { inner: { job: "handOnAndStay" } }, ownWorker]
  ] as const) {
    test(`if its own worker ${what}`, function* () {
      const latch = yield* Threads.countdownLatch(1)
      yield* startWorker("handOn", latch, input)
      assert.deepStrictEqual(yield* failedLabels(latch.wait), [label])
    })
  }

  test("if it passed the checkpoint that it was given on to its own worker", function* () {
    const group = yield* Threads.waitGroup()
    yield* startWorker("handOn", yield* group.reserve({ label: "outer" }), { inner: { job: "stay" } })
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["outer"])
  })
})

describe("a worker that exits is not blamed", () => {
  for (const [shares, job] of [
    ["a checkpoint", "use"],
    ["the primitive", "track"]
  ]) {
    test(`once its own worker has finished with ${shares}`, function* () {
      const latch = yield* Threads.countdownLatch(2)
      const { exited } = yield* startWorker("handOn", latch, { shares, awaitsExit: true, inner: { job } })
      assert.strictEqual(yield* exited, 0)
      assert.deepInclude(yield* latch.snapshot, { state: "waiting", remaining: 1 })
    })
  }

  test("for a checkpoint that it handed to its supervisor", function* () {
    const group = yield* Threads.waitGroup()
    const { exited, worker } = yield* startWorker("handBack", group)
    let checkpoint
    worker.on("message", (handle) => (checkpoint = Effect.runSync(Threads.attach(handle))))
    yield* exited
    assert.deepInclude(yield* group.snapshot, { state: "waiting", remaining: 1 })
    yield* Effect.andThen(checkpoint.checkIn, group.wait)
  })
})
