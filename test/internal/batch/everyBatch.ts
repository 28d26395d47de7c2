/** `jobs`, `changes`, `Batch.fail`, `lastAttempt` as a function, `retention` and `reason`, on a plain batch. */
import { assert } from "@effect/vitest"
import { Cause, Effect, Exit, Fiber, Queue, Stream } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { defectOf, failedLabels, heldWork, range, storeFailure } from "../../support/helpers.ts"
import { jobsOf, statesOf } from "./definedTools.ts"
import { consumer, failAttempt, filled, hold, jobOf, last, sealed, stepIs, succeed, until } from "./tools.ts"

/** More keys than a page has. */
const manyKeys = range(1200).map((index) => `key ${String(index).padStart(4, "0")}`)

const listing = (test) => {
  test("jobs lists each job with its state, or those in the states that are asked for", function* ({ there }) {
    const batch = yield* filled(["a", "b", "c", "d"])
    const other = yield* there(Batch.open("batch"))
    yield* Effect.all([succeed(batch, "a"), failAttempt(batch, "b", last), hold(batch, "c")])
    assert.deepStrictEqual(yield* jobsOf(other), [
      { key: "a", state: "succeeded" },
      { key: "b", state: "failed" },
      { key: "c", state: "open" },
      { key: "d", state: "open" }
    ])
    assert.deepStrictEqual(yield* statesOf(other, { state: "failed" }), { b: "failed" })
    assert.deepStrictEqual(yield* statesOf(other, { state: [] }), {})
    yield* batch.cancel()
    assert.deepStrictEqual(yield* statesOf(other, { state: ["cancelled", "open", "succeeded"] }), {
      a: "succeeded",
      c: "cancelled",
      d: "cancelled"
    })
  })

  test("jobs is empty for an empty batch, and an unknown state is a defect", function* () {
    const batch = yield* filled([])
    assert.isEmpty(yield* jobsOf(batch))
    for (const state of ["queued", ["open", undefined], 1]) {
      assert.include((yield* defectOf(jobsOf(batch, { state }))).message, "state must be one or more of")
    }
  })

  test("jobs gives each job once although jobs settle between its pages, and can run again", function* ({ there }) {
    const batch = yield* filled(manyKeys)
    const jobs = batch.jobs()
    const settling = [manyKeys[0], manyKeys[600], manyKeys[1199]]
    const settleOne = Effect.suspend(() => (settling.length > 0 ? there(succeed(batch, settling.pop())) : Effect.void))
    const keys: Array<string> = []
    yield* Stream.runForEachArray(jobs, (page) => {
      keys.push(...page.map(({ key }) => key))
      return settleOne
    })
    assert.deepStrictEqual(keys.sort(), manyKeys)
    assert.strictEqual(yield* Stream.runCount(jobs), manyKeys.length)
  })

  test("jobs fails with Missing if the batch goes meanwhile, even if its name is used again", function* ({ there }) {
    const batch = yield* filled(manyKeys)
    const replace = there(Effect.andThen(Distributed.remove("batch"), filled(["new"])))
    yield* storeFailure(
      "Missing",
      Stream.runForEachArray(batch.jobs(), () => replace)
    )
  })
}

const changes = (test) => {
  const endings = {
    released: (batch) => succeed(batch, "b"),
    failed: (batch) => failAttempt(batch, "b", last),
    cancelled: (batch) => batch.cancel()
  }
  for (const [outcome, end] of Object.entries(endings)) {
    test(`changes follows another process's progress, and ends normally once it is ${outcome}`, function* ({ there }) {
      const batch = yield* filled(["a", "b"])
      const watched: Batch.Batch = yield* there(Batch.open("batch"))
      const seen = yield* Queue.unbounded<Batch.Change>()
      const fiber = yield* Effect.forkChild(Stream.runForEach(watched.changes, (one) => Queue.offer(seen, one)))
      const first = { state: "waiting", total: 2, succeeded: 0, failed: 0, running: 0, queued: 2, sealed: false }
      assert.deepStrictEqual<unknown>(yield* Queue.take(seen), first)
      yield* batch.seal
      assert.deepStrictEqual<unknown>(yield* Queue.take(seen), { ...first, sealed: true })
      yield* succeed(batch, "a")
      yield* until(Queue.take(seen), ({ succeeded }) => succeeded === 1)
      yield* Effect.andThen(end(batch), Fiber.join(fiber))
      const final = { state: outcome, ...(yield* batch.progress) }
      assert.deepStrictEqual<unknown>((yield* Queue.takeAll(seen)).at(-1), final)
      assert.deepStrictEqual<unknown>(yield* Stream.runCollect(watched.changes), [final])
    })
  }

  test("changes fails with Missing once the batch is removed", function* ({ there }) {
    const batch = yield* filled(["a"])
    yield* storeFailure(
      "Missing",
      Stream.runForEach(batch.changes, () => there(Distributed.remove("batch")))
    )
  })
}

const deadLetters = (test) => {
  test("Batch.fail settles an open job from its payload alone, and stops its attempts", function* ({ there }) {
    const batch = yield* sealed(["a", "b"])
    const attempt = yield* hold(batch, "a")
    const fail = (key) => there(Batch.fail(jobOf(batch, key), Cause.fail("dead letter")))
    yield* succeed(batch, "b")
    assert.deepStrictEqual(yield* Effect.forEach(["a", "a", "b"], fail), [true, false, false])
    yield* attempt.assertStopped("failed")
    assert.deepStrictEqual(yield* failedLabels(batch.wait), ["a"])
    yield* storeFailure("Missing", fail("c"))
  })

  test("Batch.fail creates no batch, checks its input, and finds the name's next batch", function* ({ there }) {
    const [job, cause] = [{ batch: "batch", key: "a" }, Cause.fail("dead letter")]
    yield* storeFailure("Missing", Batch.fail(job, cause))
    yield* storeFailure("InvalidInput", Batch.fail({ batch: "batch" } as any, cause))
    yield* storeFailure("InvalidInput", Batch.fail(undefined as any, cause))
    yield* defectOf(Batch.fail(job, new Error("no cause") as any))
    yield* succeed(yield* filled(["a"]), "a")
    yield* there(Effect.andThen(Distributed.remove("batch"), filled(["a"])))
    assert.isTrue(yield* Batch.fail(job, cause))
  })
}

const lastAttempts = (test) => {
  test("a lastAttempt function is asked about the work's failure or defect, and decides", function* () {
    const batch = yield* filled(["delayed", "broken", "dies", "fine"])
    const asked: Array<unknown> = []
    const lastAttempt = (cause) => {
      asked.push(Cause.squash(cause))
      return Cause.squash(cause) !== "rate limit"
    }
    const works = {
      delayed: Effect.fail("rate limit"),
      broken: Effect.fail("bad"),
      dies: Effect.die("bug"),
      fine: Effect.void
    }
    for (const [key, work] of Object.entries(works)) {
      yield* Effect.exit(Batch.run(jobOf(batch, key), work, { lastAttempt }))
    }
    assert.deepStrictEqual(asked, ["rate limit", "bad", "bug"])
    assert.deepStrictEqual(yield* statesOf(batch), {
      delayed: "open",
      broken: "failed",
      dies: "failed",
      fine: "succeeded"
    })
  })

  test("a lastAttempt function is not asked on an interruption, a stop or a store's error", function* () {
    const batch = yield* filled(["a"])
    let asked = 0
    const options: any = { lastAttempt: () => ++asked > 0 }
    yield* Fiber.interrupt((yield* hold(batch, "a", options)).fiber)
    yield* Effect.exit(Batch.run(jobOf(batch, "a"), Effect.interrupt, options))
    yield* storeFailure("Missing", Batch.run(jobOf(batch, "b"), Effect.void, options))
    const attempt = yield* hold(batch, "a", options)
    yield* Effect.andThen(batch.cancel(), attempt.assertStopped("cancelled"))
    assert.strictEqual(asked, 0)
  })

  test("a lastAttempt function that throws or gives no boolean is a defect, and the job stays open", function* () {
    const batch = yield* filled(["a"])
    for (const lastAttempt of [() => assert.fail("thrown"), (): any => Promise.resolve(true)]) {
      const exit = yield* Effect.exit(Batch.run(jobOf(batch, "a"), Effect.fail("bad"), { lastAttempt }))
      assert.deepStrictEqual([Exit.hasDies(exit), Exit.hasFails(exit)], [true, true])
      assert.deepInclude(yield* batch.progress, { queued: 1, running: 0 })
    }
  })
}

const endings = (test) => {
  test("the summary and inspect have the reason of a cancel, and otherwise no such field", function* ({ there }) {
    const { next } = yield* there(consumer("topic"))
    for (const reason of ["by the customer", "", undefined]) {
      const batch = yield* filled(["a"], { topic: "topic" }, `reason ${reason}`)
      assert.notProperty(yield* Distributed.inspect(batch.name), "reason")
      yield* batch.cancel(reason)
      for (const told of [yield* next, yield* Distributed.inspect(batch.name)]) {
        assert.deepStrictEqual([Object.hasOwn(told, "reason"), told.reason], [reason !== undefined, reason])
      }
    }
  })

  test("the step waits for a stopped attempt that is still writing, and wait does not", function* ({ there }) {
    const { all, next } = yield* there(consumer("topic"))
    const batch = yield* filled(["a"], { topic: "topic" })
    const writing = heldWork()
    yield* Effect.forkChild(Batch.run(jobOf(batch, "a"), Effect.uninterruptible(writing.run), last))
    yield* Effect.all([writing.started, batch.cancel(), Effect.flip(batch.wait)])
    yield* Effect.all([sealed([], { topic: "topic" }, "later"), next])
    const { finishingStep, running } = yield* Distributed.inspect("batch")
    assert.deepStrictEqual([finishingStep, running?.map(({ key }) => key), all.length], ["due", ["a"], 1])
    yield* Effect.andThen(writing.finish, stepIs("batch", "done"))
  })

  test("a batch's own retention overrides the store's, and a joiner's is ignored", function* ({ there }) {
    const end = (name, retention) => Effect.scoped(Effect.flatMap(Batch.open(name, { retention }), ({ seal }) => seal))
    yield* Effect.scoped(Batch.open("kept", { retention: "1 week" }))
    yield* Effect.andThen(there(end("kept", 100)), end("brief", 100))
    yield* until(Effect.isFailure(Distributed.inspect("brief")), (isGone) => isGone)
    assert.strictEqual((yield* Distributed.inspect("kept")).state, "released")
    for (const retention of ["soon", 0, Infinity]) yield* defectOf(end("bad", retention))
    yield* storeFailure("Missing", Distributed.inspect("bad"))
  })
}

export const everyBatch = (test) => {
  for (const suite of [listing, changes, deadLetters, lastAttempts, endings]) suite(test)
}
