/** Adding jobs, attempting them, and how a batch ends. */
import { assert } from "@effect/vitest"
import { Cause, Effect, Exit, Fiber, Result } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import {
  assertBlocked,
  failedLabels,
  failsWith,
  heldWork,
  park,
  pendingLabels,
  range,
  reasonOf,
  storeFailure
} from "../../support/helpers.ts"
import {
  assertProgress,
  assertSkipped,
  consumer,
  failAttempt,
  filled,
  hold,
  inTime,
  jobOf,
  labelsOf,
  last,
  mustNotRun,
  notLast,
  sealed,
  stateOf,
  succeed,
  until
} from "./tools.ts"

export const jobs = (test) => {
  test("a batch outlives its producer's scope, and finishes when it is sealed and no job is open", function* ({
    there
  }) {
    yield* Effect.scoped(filled(["a", "b"]))
    const batch = yield* there(Batch.open("batch"))
    const waiter = yield* park(batch)
    yield* Effect.all([succeed(batch, "a"), there(succeed(batch, "b")), assertBlocked(batch, waiter)])
    yield* Effect.scoped(sealed([]))
    yield* Fiber.join(waiter)
    assert.deepStrictEqual(yield* batch.progress, {
      total: 2,
      succeeded: 2,
      failed: 0,
      running: 0,
      queued: 0,
      sealed: true
    })
  })

  test("an empty batch finishes at its seal, and that is final", function* () {
    const batch = yield* sealed([])
    yield* Effect.all([batch.wait, batch.seal])
    assert.deepStrictEqual([yield* batch.cancel(), yield* stateOf(batch)], [false, "released"])
  })

  test("add yields the keys that are still open, new or not, in their order and each once", function* ({ there }) {
    const batch = yield* filled(["queued", "done", "failed", "running", "retrying"])
    yield* Effect.all([
      succeed(batch, "done"),
      failAttempt(batch, "failed", last),
      failAttempt(batch, "retrying", notLast)
    ])
    yield* hold(batch, "running")
    const rerun = yield* there(Batch.open("batch"))
    const open = yield* rerun.add(["retrying", "new", "done", "running", "new", "failed", "queued"])
    assert.deepStrictEqual([open, yield* rerun.add([])], [["retrying", "new", "running", "queued"], []])
    yield* assertProgress(batch, { total: 6, succeeded: 1, failed: 1, running: 1, queued: 3, sealed: false })
  })

  test("add takes more keys than one request holds, also from two producers at once", function* ({ there }) {
    const keys = range(4100).map(String)
    const batch = yield* filled(["0", "2000", "4099"])
    for (const key of ["0", "2000", "4099"]) yield* succeed(batch, key)
    const other = yield* there(Batch.open("batch"))
    const open = keys.filter((key) => !["0", "2000", "4099"].includes(key))
    assert.deepStrictEqual(yield* Effect.all([batch.add(keys), other.add(keys)], { concurrency: 2 }), [open, open])
    yield* assertProgress(batch, { total: 4100, queued: 4097 })
  })

  test("a job can add jobs after the seal, and the batch waits for them", function* ({ there }) {
    const batch = yield* sealed(["parent"])
    const waiter = yield* park(batch)
    const adding = Effect.scoped(Effect.flatMap(Batch.open("batch", { create: false }), ({ add }) => add(["child"])))
    assert.deepStrictEqual(yield* there(Batch.run(jobOf(batch, "parent"), adding, last)), Result.succeed(["child"]))
    yield* Effect.all([assertBlocked(batch, waiter), succeed(batch, "child"), Fiber.join(waiter)])
  })

  test("after the finish a producer can run again, but a new key is AlreadyShutdown", function* () {
    const batch = yield* sealed(["a", "b"])
    yield* Effect.all([succeed(batch, "a"), failAttempt(batch, "b", last)])
    assert.deepStrictEqual(yield* (yield* sealed([])).add(["a", "b"]), [])
    yield* failsWith("AlreadyShutdown", batch.add(["a", "new"]))
    yield* assertProgress(batch, { total: 2 })
  })

  test("an add that races the last job either counts or is refused", function* ({ there }) {
    for (const round of range(10)) {
      const batch = yield* sealed(["a"], {}, `race ${round}`)
      const attempt = yield* there(hold(batch, "a"))
      const both = [Effect.result(Effect.delay(batch.add(["b"]), round % 3)), attempt.succeed]
      const [added]: any = yield* Effect.all(both, { concurrency: 2 })
      assert.strictEqual(yield* stateOf(batch), Result.isSuccess(added) ? "waiting" : "released")
    }
  })

  test("a settled job is not run again, and says how it ended", function* ({ there }) {
    const batch = yield* filled(["a", "b"])
    yield* Effect.all([succeed(batch, "a"), failAttempt(batch, "b", last)])
    const skipped = there(Effect.all([assertSkipped(batch, "a", "succeeded"), assertSkipped(batch, "b", "failed")]))
    yield* Effect.all([skipped, batch.seal, skipped])
  })

  test("an unknown batch or key is Missing, and the work does not run", function* () {
    const batch = yield* filled(["a"])
    yield* Distributed.waitGroup("group")
    for (const job of [{ batch: "other", key: "a" }, { batch: "group", key: "a" }, jobOf(batch, "b")]) {
      yield* storeFailure("Missing", Batch.run(job, mustNotRun, last))
    }
    yield* storeFailure("Missing", batch.fail("b", Cause.fail("no")))
    yield* storeFailure("Missing", Distributed.inspect("other"))
    yield* assertProgress(batch, { total: 1, queued: 1 })
  })

  test("an error passes through, and settles the job only on the last attempt", function* ({ there }) {
    const batch = yield* sealed(["flaky", "broken"])
    for (const key of ["flaky", "broken"]) yield* failAttempt(batch, key, notLast, { its: "own error" })
    yield* assertProgress(batch, { failed: 0, running: 0, queued: 2 })
    yield* there(Effect.all([failAttempt(batch, "broken", last, "disk full"), succeed(batch, "flaky")]))
    const { failures } = yield* reasonOf("CheckpointFailed", batch.wait)
    assert.deepStrictEqual(labelsOf(failures), ["broken"])
    assert.include(Cause.pretty(failures[0].cause), "disk full")
  })

  test("a defect passes through and counts as an error does", function* () {
    const batch = yield* sealed(["a"])
    for (const options of [notLast, last]) {
      assert.strictEqual(yield* stateOf(batch), "waiting")
      assert.isTrue(Exit.hasDies(yield* Effect.exit(Batch.run(jobOf(batch, "a"), Effect.die("bug"), options))))
    }
    assert.deepStrictEqual(yield* failedLabels(batch.wait), ["a"])
  })

  test("an error that comes with the interruption of the work's own fibers is a failure", function* () {
    const batch = yield* sealed(["a"])
    const work = Effect.failCause(Cause.combine(Cause.fail("no"), Cause.interrupt()))
    assert.isTrue(Exit.hasFails(yield* Effect.exit(Batch.run(jobOf(batch, "a"), work, last))))
    yield* assertProgress(batch, { failed: 1 })
  })

  test("the work's own Missing passes through, and the work is not run twice", function* () {
    const batch = yield* filled(["a", "b"])
    yield* hold(batch, "a")
    let runs = 0
    const work = Effect.suspend(() => (runs++, Distributed.inspect("absent")))
    yield* storeFailure("Missing", Batch.run(jobOf(batch, "b"), work, notLast))
    assert.strictEqual(runs, 1)
  })

  test("an interruption settles nothing, even on the last attempt", function* () {
    const batch = yield* sealed(["a"])
    yield* Fiber.interrupt((yield* hold(batch, "a", last)).fiber)
    assert.isTrue(Exit.hasInterrupts(yield* Effect.exit(Batch.run(jobOf(batch, "a"), Effect.interrupt, last))))
    const work = heldWork()
    const untidy = Effect.ensuring(work.run, Effect.die("a finalizer's bug"))
    const fiber = yield* Effect.forkChild(Batch.run(jobOf(batch, "a"), untidy, last))
    yield* Effect.andThen(work.started, Fiber.interrupt(fiber))
    assert.isTrue(Exit.hasDies(yield* Fiber.await(fiber)))
    yield* until(batch.progress, ({ running }) => running === 0)
    yield* Effect.all([assertProgress(batch, { failed: 0, queued: 1 }), succeed(batch, "a"), batch.wait])
  })

  test("an attempt that is interrupted as it starts does not stay running", function* () {
    const batch = yield* filled(["a", "busy"])
    yield* hold(batch, "busy")
    for (const turns of range(6)) {
      const fiber = yield* Effect.forkChild(Batch.run(jobOf(batch, "a"), Effect.never, last), {
        startImmediately: true
      })
      yield* Effect.andThen(Effect.replicateEffect(Effect.yieldNow, turns), Fiber.interrupt(fiber))
    }
    yield* until(batch.progress, ({ running }) => running === 1)
    yield* assertProgress(batch, { failed: 0, queued: 1 })
  })

  test("of overlapping attempts the first success counts, and the others are stopped", function* ({ there }) {
    const batch = yield* sealed(["a", "b"])
    const [near, far, winner] = [yield* hold(batch, "a"), yield* there(hold(batch, "a", last)), yield* hold(batch, "a")]
    const bystander = yield* there(hold(batch, "b"))
    yield* assertProgress(batch, { running: 2, queued: 0 })
    assert.isTrue(Result.isSuccess(yield* winner.succeed))
    yield* Effect.all([near.assertStopped("succeeded"), far.assertStopped("succeeded")])
    assert.isTrue(Result.isSuccess(yield* bystander.succeed))
    yield* Effect.andThen(batch.wait, assertProgress(batch, { succeeded: 2, running: 0 }))
  })

  test("of many duplicates at once, one counts for each job", function* ({ here, there }) {
    const keys = range(20).map(String)
    const batch = yield* sealed(keys)
    const attempts = keys.flatMap((key) =>
      [here, there, here, there].map((on) => on(Batch.run(jobOf(batch, key), Effect.as(Effect.yieldNow, key), last)))
    )
    const results: any = yield* Effect.all(attempts, { concurrency: "unbounded" })
    assert.sameMembers(
      results.filter(Result.isSuccess).map(({ success }) => success),
      keys
    )
    yield* Effect.andThen(batch.wait, assertProgress(batch, { succeeded: 20 }))
  })

  for (const [how, end, failed] of [
    ["succeeds", (other) => other.succeed, 0],
    ["fails", (other) => other.fail("no"), 1],
    ["is interrupted", (other) => Fiber.interrupt(other.fiber), 1]
  ] as const) {
    test(`a failed last attempt waits for another that is alive, which then ${how}`, function* ({ there }) {
      const batch = yield* sealed(["a"])
      const other = yield* there(hold(batch, "a"))
      yield* failAttempt(batch, "a", last)
      yield* assertProgress(batch, { failed: 0, running: 1 })
      yield* Effect.andThen(end(other), Effect.exit(batch.wait))
      yield* assertProgress(batch, { failed, succeeded: 1 - failed })
    })
  }

  test("fail settles an open job once, and stops its attempts", function* ({ there }) {
    const batch = yield* sealed(["dead", "running", "done"])
    const attempt = yield* there(hold(batch, "running"))
    yield* succeed(batch, "done")
    const results = yield* Effect.forEach(["dead", "dead", "done", "running"], (key) =>
      batch.fail(key, Cause.fail("stalled"))
    )
    assert.deepStrictEqual(results, [true, false, false, true])
    yield* attempt.assertStopped("failed")
    assert.deepStrictEqual(yield* failedLabels(batch.wait), ["dead", "running"])
  })

  test("cancel settles every open job, and stops the attempts in every process", function* ({ there }) {
    const batch = yield* filled(["near", "far", "queued", "done"])
    const attempts = [yield* hold(batch, "near"), yield* there(hold(batch, "far"))]
    const waiter = yield* park(yield* there(Batch.open("batch")))
    yield* succeed(batch, "done")
    assert.deepStrictEqual([yield* batch.cancel("deploy"), yield* batch.cancel("again")], [true, false])
    yield* assertProgress(batch, { total: 4, succeeded: 1, failed: 0, running: 0, queued: 0 })
    for (const attempt of attempts) yield* attempt.assertStopped("cancelled")
    for (const call of [Fiber.join(waiter), batch.wait, batch.add(["new"]), batch.add([])]) {
      assert.strictEqual((yield* failsWith("Cancelled", call)).reason, "deploy")
    }
    yield* Effect.all([
      assertSkipped(batch, "queued", "cancelled"),
      assertSkipped(batch, "done", "succeeded"),
      batch.seal
    ])
    assert.deepStrictEqual(
      [yield* batch.fail("queued", Cause.fail("no")), yield* pendingLabels(batch), yield* stateOf(batch)],
      [false, [], "cancelled"]
    )
  })

  test("a stopped attempt passes on the defect of a finalizer", function* () {
    const batch = yield* filled(["a"])
    const work = heldWork()
    const fiber = yield* Effect.forkChild(
      Batch.run(jobOf(batch, "a"), Effect.ensuring(work.run, Effect.die("bug")), last)
    )
    yield* Effect.andThen(work.started, batch.cancel())
    const exit: any = yield* Fiber.await(fiber)
    assert.deepStrictEqual(
      exit.cause.reasons.map(({ defect }) => defect),
      ["bug"]
    )
  })

  test("with failFast, the first job that fails for good stops the batch", function* ({ there }) {
    const batch = yield* filled(["bad", "running", "queued"], { onFailure: "failFast" })
    const attempt = yield* there(hold(batch, "running"))
    yield* failAttempt(batch, "bad", notLast)
    assert.strictEqual(yield* stateOf(batch), "waiting")
    yield* Effect.all([failAttempt(batch, "bad", last), assertSkipped(batch, "queued", "cancelled")])
    yield* attempt.assertStopped("cancelled")
    for (const call of [batch.wait, batch.add(["new"])]) assert.deepStrictEqual(yield* failedLabels(call), ["bad"])
  })

  test("a job can wait for another batch", function* ({ there }) {
    const [outer, inner] = [yield* sealed(["inner"]), yield* sealed(["a"], {}, "inner")]
    const job = yield* park(inner, Batch.run(jobOf(outer, "inner"), inner.wait, last))
    yield* Effect.all([there(succeed(inner, "a")), Fiber.join(job), outer.wait])
  })

  test("an abandoned batch fails for a waiter, and names each open job with its latest error", function* ({ there }) {
    const batch = yield* inTime(function* (idleLimit, name) {
      const batch = yield* sealed(["lost", "retried", "done"], { idleLimit }, name)
      for (const error of ["first", "latest"]) yield* failAttempt(batch, "retried", notLast, error)
      return yield* Effect.as(succeed(batch, "done"), batch)
    })
    const { failures } = yield* reasonOf("CheckpointFailed", (yield* there(Batch.open(batch.name))).wait)
    assert.deepStrictEqual(labelsOf(failures), ["lost", "retried"])
    assert.include(Cause.pretty(failures[0].cause), "idleLimit")
    assert.include(Cause.pretty(failures[1].cause), "latest")
    yield* assertProgress(batch, { total: 3, succeeded: 1, failed: 2, queued: 0 })
    yield* Effect.all([assertSkipped(batch, "lost", "failed"), failedLabels(batch.add(["new"]))])
  })

  test("a consumer is enough to notice an abandoned batch, and is told that nobody sealed it", function* ({ there }) {
    const steps = yield* there(consumer("topic"))
    yield* Effect.scoped(Batch.open("batch", { topic: "topic", idleLimit: 100 }))
    const { failures, state } = yield* steps.next
    assert.deepStrictEqual([state, failures.length], ["failed", 1])
    assert.include(Cause.pretty(failures[0].cause), "nobody sealed it")
  })

  test("a batch is not abandoned while an attempt runs", function* () {
    const { attempt, batch, idleLimit } = yield* inTime(function* (idleLimit, name) {
      const batch = yield* sealed(["slow"], { idleLimit }, name)
      return { batch, idleLimit, attempt: yield* hold(batch, "slow") }
    })
    yield* Effect.sleep(1.5 * idleLimit)
    assert.strictEqual(yield* stateOf(batch), "waiting")
    yield* Effect.andThen(attempt.succeed, batch.wait)
  })

  test("an abandoned batch counts every open job, and lists the first 100", function* () {
    const keys = range(150).map(String)
    const batch = yield* inTime(function* (idleLimit, name) {
      return yield* sealed(keys, { idleLimit }, name)
    })
    assert.deepStrictEqual(yield* failedLabels(batch.wait), keys.slice(0, 100))
    yield* assertProgress(batch, { failed: 150 })
  })
}
