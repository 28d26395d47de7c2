/** Calls from inside a caller's transaction. */
import { assert } from "@effect/vitest"
import { Deferred, Effect, Fiber, Layer, Result, Schema, Stream } from "effect"
import * as PersistedQueue from "effect/persistence/PersistedQueue"
import { SqlClient } from "effect/sql/SqlClient"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { failsWith, pendingLabels, range, storeFailure } from "../../support/helpers.ts"
import type { Database } from "../../support/sqlSuite.ts"
import { assertProgress, assertSkipped, consumer, filled, jobOf, last, mustNotRun, sealed } from "../batch/tools.ts"
import { stateOf, succeed } from "../batch/tools.ts"
import { inTheMiddle, levels, testsWithLog, under } from "./transactionTools.ts"

const topic = "imports"

export const joining = (database: Database) => {
  const test = testsWithLog(database)
  const undone = (sql, body) => Effect.flip(sql.withTransaction(Effect.andThen(body, Effect.fail("undo"))))

  test("a batch and its queued jobs appear together or not at all", function* ({
    query,
    settings,
    sql,
    write,
    written
  }) {
    const store = PersistedQueue.layerStoreSql({ tableName: `${settings.prefix}_queue`, pollInterval: 20 })
    const services = yield* Layer.build(Layer.provide(PersistedQueue.layer, store))
    const schema = Schema.Struct({ batch: Schema.String, key: Schema.String })
    const queue: any = yield* Effect.provideContext(PersistedQueue.make({ name: "jobs", schema }), services)
    const produce = Effect.gen(function* () {
      const batch = yield* Batch.open("batch", { topic })
      for (const key of yield* batch.add(["a", "b"])) yield* queue.offer(jobOf(batch, key))
      return yield* Effect.as(batch.seal, batch)
    })
    yield* undone(sql, produce)
    yield* storeFailure("Missing", Distributed.inspect("batch"))
    assert.deepStrictEqual(yield* query("SELECT 1 FROM @queue UNION ALL SELECT 1 FROM @rows"), [])

    const batch = yield* sql.withTransaction(produce)
    yield* Effect.replicateEffect(
      queue.take((job) => Batch.transact(job, write(job.key), last)),
      2
    )
    yield* batch.wait
    assert.deepStrictEqual([(yield* (yield* consumer(topic)).next).succeeded, yield* written], [2, ["a", "b"]])
  })

  test("a process's later jobs are checked before they run, also in the name's next batch", function* ({ there }) {
    const batch = yield* filled(["a", "b", "c", "d"])
    const attempt = (key, work: any = mustNotRun) => Batch.transact(jobOf(batch, key), work, last)
    yield* Effect.all([attempt("a", Effect.void), there(succeed(batch, "b")), attempt("c", Effect.void)])
    for (const key of ["a", "b", "c"]) assert.deepStrictEqual(yield* attempt(key), Result.fail("succeeded"))
    yield* storeFailure("Missing", attempt("unknown"))
    yield* there(Effect.flatMap(Batch.open("batch"), ({ cancel }) => cancel()))
    assert.deepStrictEqual(yield* attempt("d"), Result.fail("cancelled"))
    yield* there(Effect.andThen(Distributed.remove("batch"), filled(["a"])))
    assert.deepStrictEqual(yield* attempt("a", Effect.succeed(1)), Result.succeed(1))
  })

  test("add and seal roll back with the caller, also to a savepoint", function* ({ sql }) {
    const batch = yield* filled(["a"])
    yield* undone(sql, Effect.andThen(batch.add(["b"]), batch.seal))
    yield* sql.withTransaction(Effect.all([batch.add(["c"]), undone(sql, batch.add(["d"])), batch.add(["c", "e"])]))
    yield* assertProgress(batch, { total: 3, sealed: false })
    assert.deepStrictEqual(yield* pendingLabels(batch), ["a", "c", "e"])
  })

  test("open and add answer as they do outside", function* ({ sql }) {
    const inside = sql.withTransaction
    const batch = yield* sealed(["a", "b\u0000"], { onFailure: "failFast" })
    yield* succeed(batch, "b\u0000")
    assert.deepStrictEqual(yield* inside(batch.add(["b\u0000", "a"])), ["a"])
    yield* succeed(batch, "a")
    assert.deepStrictEqual(yield* inside(Effect.andThen(batch.seal, batch.add(["a"]))), [])
    yield* failsWith("AlreadyShutdown", inside(batch.add(["late"])))
    yield* storeFailure("Mismatch", inside(Batch.open("batch", { onFailure: "collect" })))
    yield* storeFailure("Missing", inside(Batch.open("absent", { create: false })))
    yield* Effect.andThen(Distributed.waitGroup("group"), storeFailure("Mismatch", inside(Batch.open("group"))))
    const stopped = yield* filled(["a"], {}, "stopped")
    yield* Effect.andThen(stopped.cancel(), failsWith("Cancelled", inside(stopped.add(["b"]))))
    yield* Effect.andThen(Distributed.remove("stopped"), storeFailure("Missing", inside(stopped.add(["b"]))))
  })

  test("an add that takes several steps to count is all there for the next call", function* ({ sql, there }) {
    const keys = range(10_500).map(String)
    const batch = yield* sql.withTransaction(sealed(keys))
    yield* there(succeed(batch, keys.at(-1)))
    yield* assertProgress(batch, { total: keys.length, succeeded: 1, sealed: true })
  })

  test("run, transact, onFinish, a batch's wait and the layer are clear errors", function* ({ settings, sql }) {
    const batch = yield* sealed(["a"])
    const calls = [Batch.run, Batch.transact].map((call) => call(jobOf(batch, "a"), mustNotRun, last))
    const layer = Layer.build(Distributed.layerSql(settings))
    for (const call of [...calls, Batch.onFinish(topic, () => mustNotRun), batch.wait, layer]) {
      assert.include((yield* storeFailure("InvalidInput", sql.withTransaction(call))).message, "inside a transaction")
    }
    yield* assertProgress(batch, { queued: 1, running: 0 })
  })

  test("a fiber that outlives its transaction is outside it", function* ({ sql, write, written }) {
    const [batch, ended] = [yield* Batch.open("batch"), Deferred.makeUnsafe<void>()]
    const latch = yield* Distributed.countdownLatch("latch", 1)
    const later = Effect.all([Deferred.await(ended), latch.countDown, batch.add(["a"]), batch.seal]).pipe(
      Effect.andThen(Batch.transact(jobOf(batch, "a"), write("a"), last)),
      Effect.andThen(batch.wait)
    )
    const fiber = yield* sql.withTransaction(Effect.forkChild(later))
    yield* Effect.all([Deferred.succeed(ended, undefined), Fiber.join(fiber), latch.wait])
    assert.deepStrictEqual(yield* written, ["a"])
  })

  test(
    "with one connection, any other call fails at once, and a check-in is sent afterwards",
    function* ({ sql }) {
      const [latch, batch] = [yield* Distributed.countdownLatch("latch", 2), yield* Batch.open("batch")]
      const checkpoint = yield* latch.reserve()
      const calls = [
        latch.countDown,
        latch.wait,
        latch.track(mustNotRun),
        latch.snapshot,
        batch.progress,
        batch.cancel()
      ]
      for (const call of [
        ...calls,
        Distributed.inspect("latch"),
        Distributed.waitGroup("new"),
        Stream.runDrain(Distributed.list())
      ]) {
        assert.include((yield* storeFailure("InvalidInput", sql.withTransaction(call))).message, "holds the connection")
      }
      yield* storeFailure("OutcomeUnknown", sql.withTransaction(checkpoint.checkIn))
      assert.deepInclude(yield* latch.snapshot, { remaining: 1, pending: [] })
    },
    { client: { maxConnections: 1 } }
  )

  test(
    "with one connection, a transaction that awaits a call from outside gets an error in the end",
    function* ({ sql }) {
      const [latch, begun] = [yield* Distributed.countdownLatch("latch", 1), Deferred.makeUnsafe<void>()]
      const outside = yield* Effect.forkChild(Effect.andThen(Deferred.await(begun), latch.count))
      yield* storeFailure(
        "Unavailable",
        sql.withTransaction(Effect.andThen(Deferred.succeed(begun, undefined), Fiber.join(outside)))
      )
    },
    { client: { maxConnections: 1 }, outageLimit: 100, lease: 400 }
  )

  if (!database.isPg) {
    return test(
      "a long transaction holds up another client's write, which is retried",
      function* ({ there, write }) {
        const latch = yield* Distributed.countdownLatch("latch", 1)
        const long = yield* there(inTheMiddle((held) => SqlClient.use((other) => other.withTransaction(held))))
        const counting = yield* Effect.forkChild(latch.countDown)
        assert.strictEqual((yield* Distributed.inspect("latch")).remaining, 1)
        yield* Effect.flip(write("blocked"))
        yield* Effect.all([Effect.sleep(50), long.end, Fiber.join(counting), latch.wait])
      },
      { client: { busyTimeout: 0 } }
    )
  }

  test("the counting primitives do not roll back", function* ({ sql }) {
    const latch = yield* Distributed.countdownLatch("latch", 2)
    yield* undone(sql, Effect.all([latch.countDown, latch.track(Effect.void), latch.wait]))
    assert.strictEqual(yield* latch.count, 0)
  })

  for (const level of levels) {
    test(`an add that has not committed keeps the batch from finishing, and holds up nothing else: ${level}`, function* ({
      sql
    }) {
      for (const how of ["end", "rollBack"]) {
        const batch = yield* sealed(["a"], { topic: how }, how)
        const { next } = yield* consumer(how)
        const adding = yield* inTheMiddle((held) =>
          under(level)(sql.withTransaction(Effect.andThen(batch.add(["b"]), held)))
        )
        assert.isTrue(Result.isSuccess(yield* Batch.transact(jobOf(batch, "a"), Effect.void, last)))
        assert.strictEqual(yield* stateOf(batch), "waiting")
        yield* adding[how]
        if (how === "end") yield* succeed(batch, "b")
        assert.deepInclude(yield* next, { state: "released", succeeded: how === "end" ? 2 : 1 })
      }
    })

    test(`an add in a transaction that began before the finish does not succeed: ${level}`, function* ({ sql }) {
      const batch = yield* sealed(["a"])
      const adding = yield* inTheMiddle((held) =>
        under(level)(sql.withTransaction(Effect.all([sql`SELECT 1`, held, batch.add(["b"])])))
      )
      yield* Effect.andThen(succeed(batch, "a"), batch.wait)
      const error = yield* Effect.flip(adding.end)
      assert.match(error.message, level === "READ COMMITTED" ? /already shut down/ : /could not serialize/)
    })
  }

  test("under SERIALIZABLE, jobs that add jobs do not conflict on a small table", function* ({ query, sql }) {
    const batch = yield* sealed(["a", "b"])
    yield* query("ANALYZE @rows")
    const looks = Effect.gen(function* () {
      yield* batch.add(["c"])
      const scans = yield* sql`SELECT relation::regclass::text FROM pg_locks
        WHERE mode = 'SIReadLock' AND locktype = 'relation' AND pid = pg_backend_pid()`.values
      return scans.flat().filter((name) => name.endsWith("_rows"))
    })
    assert.deepStrictEqual(
      yield* under("SERIALIZABLE")(Batch.transact(jobOf(batch, "a"), looks, last)),
      Result.succeed([])
    )
  })

  test("a worker's first look does not finish a batch whose last add is not yet counted", function* ({
    sql,
    tap,
    there
  }) {
    const batch = yield* sealed(["a"])
    const adding = yield* inTheMiddle((held) => sql.withTransaction(Effect.andThen(batch.add(["b"]), held)))
    yield* Effect.all([succeed(batch, "a"), Effect.sync(tap.goDown), adding.end, there(succeed(batch, "b"))])
    assert.deepInclude(yield* there(Distributed.inspect("batch")), { state: "released", size: 2 })
  })

  test("keys that commit after a stop are cancelled, and in the step's total", function* ({ sql }) {
    const batch = yield* filled(["a"], { topic })
    const { next } = yield* consumer(topic)
    const adding = yield* inTheMiddle((held) => sql.withTransaction(Effect.andThen(batch.add(["b"]), held)))
    yield* Effect.all([batch.cancel(), failsWith("Cancelled", sql.withTransaction(batch.add(["c"]))), adding.end])
    assert.deepInclude(yield* next, { state: "cancelled", total: 2 })
    yield* assertSkipped(batch, "b", "cancelled")
  })

  test("two transactions that create one batch share it", function* ({ sql, there }) {
    const first = yield* inTheMiddle((held) => sql.withTransaction(Effect.andThen(filled(["a"]), held)))
    const others = yield* Effect.forkChild(
      Effect.all([sql.withTransaction(filled(["b"])), there(filled(["c"]))], { concurrency: 2 })
    )
    yield* Effect.all([Effect.sleep(50), first.end, Fiber.join(others)])
    yield* assertProgress(yield* Batch.open("batch"), { total: 3 })
  })
}
