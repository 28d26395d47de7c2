/** The finishing step. */
import { assert } from "@effect/vitest"
import { Effect, Exit, Scope } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { failedLabels, heldWork, range } from "../../support/helpers.ts"
import { consumer, failAttempt, filled, labelsOf, last, sealed, stepIs, succeed, until } from "./tools.ts"

const topic = "imports"

export const steps = (test) => {
  test("the step runs once, after the last job, and a producer's rerun does not repeat it", function* ({ there }) {
    const { all, next } = yield* there(consumer(topic))
    const batch = yield* sealed(["a", "b"], { topic })
    yield* Effect.all([succeed(batch, "a"), stepIs("batch", "waiting")])
    assert.isEmpty(all)
    yield* succeed(batch, "b")
    assert.deepStrictEqual(yield* next, {
      name: "batch",
      state: "released",
      total: 2,
      succeeded: 2,
      failed: 0,
      failures: []
    })
    yield* Effect.all([stepIs("batch", "done"), sealed(["a", "b"], { topic })])
    yield* Effect.all([sealed([], { topic }, "later"), stepIs("later", "done")])
    assert.deepStrictEqual(
      all.map(({ name }) => name),
      ["batch", "later"]
    )
  })

  test("a consumer gets its topic's batches that ended while none was running", function* ({ there }) {
    yield* Effect.scoped(
      Effect.gen(function* () {
        yield* Effect.all([
          sealed([], { topic }, "released"),
          sealed([], { topic: "other" }, "other"),
          sealed([], {}, "none")
        ])
        yield* (yield* filled(["a"], { topic }, "cancelled")).cancel()
        const batch = yield* sealed(["a", "b"], { topic }, "failed")
        yield* Effect.all([succeed(batch, "a"), failAttempt(batch, "b", last), failedLabels(batch.wait)])
      })
    )
    const { next } = yield* there(consumer(topic))
    const summaries: any = yield* Effect.replicateEffect(next, 3)
    assert.sameDeepMembers(
      summaries.map((one) => ({ ...one, failures: labelsOf(one.failures) })),
      [
        { name: "released", state: "released", total: 0, succeeded: 0, failed: 0, failures: [] },
        { name: "cancelled", state: "cancelled", total: 1, succeeded: 0, failed: 0, failures: [] },
        { name: "failed", state: "failed", total: 2, succeeded: 1, failed: 1, failures: ["b"] }
      ]
    )
    yield* Effect.all([stepIs("other", "due"), stepIs("none", "none")])
  })

  test("handlers on one topic compete, and work off more batches than one look yields", function* ({ there }) {
    const names = range(80).map(String)
    yield* Effect.forEach(names, (name) => Effect.scoped(sealed([], { topic }, name)), { concurrency: 8 })
    const consumers = [yield* consumer(topic), yield* there(consumer(topic)), yield* there(consumer(topic))]
    for (const name of names) yield* stepIs(name, "done")
    assert.sameMembers(
      consumers.flatMap(({ all }) => all.map(({ name }) => name)),
      names
    )
  })

  test(
    "a step that fails, dies or throws is logged and retried until it succeeds",
    function* ({ logs }) {
      const tries = [
        () => Effect.fail("mail is down"),
        () => Effect.die("bug"),
        () => assert.fail("thrown"),
        () => Effect.void
      ]
      const { all } = yield* consumer(topic, () => tries.shift()!())
      yield* Effect.all([sealed([], { topic }), stepIs("batch", "done")])
      assert.deepStrictEqual([all.length, logs.length], [4, 3])
      assert.match(logs[0], /^Error: Batch "batch".*finishing step.*mail is down/s)
    },
    { lease: 2000 }
  )

  test("a step that keeps failing or hangs does not hold up other batches", function* () {
    const outcomes = { failing: Effect.fail("no"), hanging: Effect.never }
    const { all } = yield* consumer(topic, ({ name }) => outcomes[name] ?? Effect.void)
    for (const name of Object.keys(outcomes)) yield* sealed([], { topic }, name)
    yield* until(Effect.void, () => new Set(all.map(({ name }) => name)).size === 2)
    yield* Effect.all([
      sealed([], { topic }),
      stepIs("batch", "done"),
      stepIs("hanging", "running"),
      stepIs("failing", "due")
    ])
  })

  test(
    "closing a consumer's scope interrupts its step, which another consumer then runs",
    function* ({ there }) {
      const scope = yield* Scope.make()
      const first = yield* Scope.provide(
        consumer(topic, () => Effect.never),
        scope
      )
      yield* Effect.all([sealed([], { topic }), first.next, Scope.close(scope, Exit.void)])
      const second = yield* there(consumer(topic))
      yield* Effect.all([second.next, stepIs("batch", "done")])
      assert.lengthOf(first.all, 1)
    },
    { lease: "1 hour" }
  )

  for (const when of ["before", "after"]) {
    test(`a removed batch's step does not count for a successor that ends ${when} it`, function* ({ there }) {
      const work = heldWork()
      const { all, next } = yield* consumer(topic, ({ total }) => (total === 0 ? work.run : Effect.void))
      yield* Effect.all([sealed([], { topic }), next, there(Distributed.remove("batch"))])
      const successor = there(Effect.flatMap(sealed(["a"], { topic }), (batch) => succeed(batch, "a")))
      yield* Effect.all(when === "before" ? [successor, work.finish] : [work.finish, Effect.sleep(50), successor])
      yield* stepIs("batch", "done")
      assert.deepStrictEqual(
        all.map(({ total }) => total),
        [0, 1]
      )
    })
  }

  test("a name that is used again on another topic goes to that topic's consumer only", function* () {
    yield* Effect.all([sealed([], { topic }), Distributed.remove("batch"), sealed([], { topic: "other" })])
    const { all } = yield* consumer(topic)
    yield* Effect.all([sealed([], { topic }, "later"), stepIs("later", "done"), stepIs("batch", "due")])
    yield* Effect.andThen(consumer("other"), stepIs("batch", "done"))
    assert.deepStrictEqual(
      all.map(({ name }) => name),
      ["later"]
    )
  })

  test("a step can open the next batch on its own topic", function* () {
    yield* consumer(topic, ({ name }) => (name === "batch" ? sealed([], { topic }, "next") : Effect.void))
    yield* Effect.all([Batch.open("next", { topic }), sealed([], { topic }), stepIs("next", "done")])
  })
}
