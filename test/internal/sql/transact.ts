/** Jobs and finishing steps that commit with the user's rows. */
import { assert } from "@effect/vitest"
import { Cause, Deferred, Effect, Fiber, Queue, Result } from "effect"
import { SqlClient } from "effect/sql/SqlClient"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { defectOf, failedLabels, range, storeFailure } from "../../support/helpers.ts"
import { sqlAt } from "../../support/sql.ts"
import { connectionLost, type Database, startSqlPeer } from "../../support/sqlSuite.ts"
import { assertProgress, consumer, filled, jobOf, last, mustNotRun, notLast, sealed } from "../batch/tools.ts"
import { stateOf, stepIs, succeed, until } from "../batch/tools.ts"
import { committingJob, heldJob, inTheMiddle, levels, testsWithLog, under } from "./transactionTools.ts"

const topic = "batch"

export const transact = (database: Database) => {
  const test = testsWithLog(database)
  const exited = (settings, job) => Effect.promise(() => startSqlPeer(database, settings, job, "batch").exited)

  test("the work commits with its job, and a duplicate does not run", function* ({ there, write, written }) {
    const batch = yield* sealed(["a"])
    assert.deepStrictEqual(yield* Batch.transact(jobOf(batch, "a"), Effect.as(write("a"), 7), last), Result.succeed(7))
    assert.deepStrictEqual(yield* there(Batch.transact(jobOf(batch, "a"), mustNotRun, last)), Result.fail("succeeded"))
    yield* Effect.all([batch.wait, assertProgress(batch, { succeeded: 1, running: 0 })])
    assert.deepStrictEqual(yield* written, ["a"])
  })

  test("an error rolls back and passes through, and settles the job on the last attempt", function* ({
    write,
    written
  }) {
    const batch = yield* sealed(["a"])
    for (const options of [notLast, last]) {
      yield* assertProgress(batch, { queued: 1 })
      const failing = Batch.transact(jobOf(batch, "a"), Effect.andThen(write("a"), Effect.fail("no")), options)
      assert.strictEqual(yield* Effect.flip(failing), "no")
    }
    assert.deepStrictEqual([yield* failedLabels(batch.wait), yield* written], [["a"], []])
  })

  test("an interruption rolls back, and settles nothing", function* ({ write, written }) {
    const batch = yield* sealed(["a"])
    yield* Fiber.interrupt((yield* heldJob(batch, "a", write("a"), last)).fiber)
    yield* assertProgress(batch, { queued: 1, failed: 0 })
    assert.deepStrictEqual(yield* written, [])
  })

  test("of many attempts at once, one commits for each job, and the batch finishes", function* ({ write, written }) {
    const keys = range(10).map(String)
    const batch = yield* sealed(keys)
    const attempt = (key) => Batch.transact(jobOf(batch, key), write(key), last)
    const results = yield* Effect.forEach([keys, keys, keys].flat().sort(), attempt, { concurrency: "unbounded" })
    yield* batch.wait
    assert.deepStrictEqual([results.filter(Result.isSuccess).length, yield* written], [10, keys])
  })

  test("a job can add jobs, which appear only if it commits", function* () {
    const batch = yield* sealed(["a"])
    const adding = Effect.scoped(Effect.flatMap(Batch.open("batch"), ({ add }) => add(["b"])))
    yield* Effect.flip(Batch.transact(jobOf(batch, "a"), Effect.andThen(adding, Effect.fail("no")), notLast))
    yield* assertProgress(batch, { total: 1 })
    assert.deepStrictEqual(yield* Batch.transact(jobOf(batch, "a"), adding, last), Result.succeed(["b"]))
    assert.strictEqual(yield* stateOf(batch), "waiting")
    yield* Effect.andThen(succeed(batch, "b"), batch.wait)
  })

  test("a kill just after COMMIT loses nothing, with only a consumer left", function* ({ settings, written }) {
    yield* Effect.scoped(sealed(["a"], { topic }))
    yield* exited(settings, "dieAfterJob")
    assert.deepInclude(yield* (yield* consumer(topic)).next, { state: "released", succeeded: 1 })
    assert.deepStrictEqual(yield* written, ["a"])
  })

  test("a step that has committed does not run again, although its process died", function* ({ settings, written }) {
    yield* sealed([], { topic })
    yield* exited(settings, "dieAfterStep")
    const { all } = yield* consumer(topic)
    yield* stepIs("batch", "done")
    assert.deepStrictEqual([all, yield* written], [[], ["step"]])
  })

  test("a step that fails rolls back, and is tried again", function* ({ write, written }) {
    let tries = 0
    const step = () => Effect.andThen(write(`try ${++tries}`), tries < 2 ? Effect.fail("no") : Effect.void)
    yield* Effect.all([sealed([], { topic }), Batch.onFinish(topic, step, { transact: true }), stepIs("batch", "done")])
    assert.deepStrictEqual(yield* written, ["try 2"])
  })

  test("a COMMIT with no answer is OutcomeUnknown, and neither a retry nor the last attempt undoes it", function* (tools) {
    const { address, settings, sql, write, written } = tools
    const batch = yield* sealed(["a"])
    // As the driver's, it runs no callbacks, since it does not know that it has committed.
    const withTransaction = (body) =>
      Effect.flatMap(Effect.serviceOption(sql.transactionService), ({ _tag }) =>
        _tag === "Some"
          ? sql.withTransaction(body)
          : Effect.andThen(sql.withTransaction(body), Effect.fail(connectionLost))
      )
    const lossy = Object.assign((...args) => sql(...args), sql, { withTransaction, afterCommit: () => Effect.void })
    const attempt = Batch.transact(jobOf(batch, "a"), write("a"), last)
    const onLossy = Effect.provide(attempt, Distributed.layerSql(settings), { local: true })
    yield* storeFailure("OutcomeUnknown", Effect.provideService(onLossy, SqlClient, lossy))
    assert.deepStrictEqual([yield* attempt, yield* written], [Result.fail("succeeded"), ["a"]])
    yield* batch.wait

    const { message } = yield* storeFailure("InvalidInput", Effect.provide(attempt, sqlAt(address)))
    assert.include(message, "not the store's")
  })

  test("another store, and a bad option, are clear errors", function* () {
    const job = { batch: "batch", key: "a" }
    for (const call of [
      Batch.transact(job, mustNotRun, last),
      Batch.onFinish(topic, () => mustNotRun, { transact: true })
    ]) {
      const { message } = yield* storeFailure("InvalidInput", Effect.provide(call, Distributed.layerMemory))
      assert.include(message, "layerSql")
    }
    assert.include((yield* defectOf(Batch.transact(job, mustNotRun, {} as any))).message, "Batch.transact: lastAttempt")
    assert.include(
      (yield* defectOf(Batch.onFinish(topic, () => mustNotRun, { transact: 1 as any }))).message,
      "transact"
    )
  })

  if (!database.isPg) return

  for (const level of levels) {
    test(`an attempt that has not heard of another's commit, or of a stop, rolls back: ${level}`, function* (tools) {
      const { tap, there, write, written } = tools
      for (const [name, interfere, why] of [
        ["beaten", (batch) => Batch.transact(jobOf(batch, "a"), Effect.void, last), "succeeded"],
        ["failed", (batch) => batch.fail("a", Cause.fail("dead letter")), "failed"],
        ["stopped", (batch) => batch.cancel(), "cancelled"]
      ] as const) {
        const batch = yield* there(sealed(["a", "b"], {}, name))
        const rolledBack = Deferred.makeUnsafe<void>()
        const first = Effect.andThen(write(name), tools.sql`SELECT pg_current_xact_id()::text`.values)
        let id
        const job = yield* under(level)(
          heldJob(
            batch,
            "a",
            Effect.map(first, (rows: any) => (id ??= rows[0][0]))
          )
        )
        // The store's own requests wait, so only the last statement can stop it.
        tap.around = (text, running) =>
          text.startsWith("INSERT") ? running : Effect.andThen(Deferred.await(rolledBack), running)
        yield* there(interfere(batch))
        const ending = yield* Effect.forkChild(job.end)
        yield* until(tools.query(`SELECT pg_xact_status('${id}')`), ([[status]]) => status !== "in progress")
        yield* Deferred.succeed(rolledBack, undefined)
        assert.deepStrictEqual([yield* Fiber.join(ending), yield* written], [Result.fail(why), []])
      }
    })

    test(
      `jobs overlap without a conflict, while leases are renewed, and the last two finish the batch: ${level}`,
      function* ({ query, tap, write }) {
        const keys = range(6).map(String)
        const batch = yield* sealed(keys)
        // With these statistics, the planner prefers to scan.
        yield* query("ANALYZE @names, @rows, @gates")
        let runs = 0
        const first = (key) => Effect.map(write(key), () => runs++)
        const jobs = yield* under(level)(Effect.forEach(keys, (key) => heldJob(batch, key, first(key))))
        const writes = () => tap.statements.filter((text) => text.startsWith("WITH won")).length
        const before = writes()
        yield* until(Effect.void, () => writes() > before + 1)
        yield* Effect.all(
          jobs.map(({ end }) => end),
          { concurrency: "unbounded" }
        )
        yield* batch.wait
        assert.strictEqual(runs, 6)
      },
      { lease: 400 }
    )
  }

  test("a job's transaction writes one row of the store's, and only the batch's end notifies", function* (tools) {
    const { query, settings, sql, there } = tools
    const batch = yield* sealed(["a", "b"])
    const heard = yield* sql.listen(settings.prefix)
    const job = yield* committingJob(tools, batch, "a")
    const locks = yield* query(`SELECT relation::regclass::text FROM pg_locks JOIN pg_class ON oid = relation
      WHERE relkind = 'r' AND mode = 'RowExclusiveLock' AND pid IN (SELECT pid FROM pg_locks WHERE NOT granted)`)
    assert.sameMembers(locks.flat(), [`${settings.prefix}_log`, `${settings.prefix}_rows`])
    // It holds up no other job.
    yield* there(Batch.transact(jobOf(batch, "b"), Effect.void, last))
    yield* Effect.all([until(batch.progress, ({ succeeded }) => succeeded === 1), sql.notify(settings.prefix, "mark")])
    yield* Effect.andThen(job.end, batch.wait)
    const [mark, end] = yield* Effect.replicateEffect(Queue.take(heard), 2) as any
    assert.deepStrictEqual([mark.payload, end.payload.split(" ").length], ["mark", 3])
  })

  test("a deadlock and a serialization failure are retried, also when the work wraps them", function* ({
    query,
    sql,
    settings
  }) {
    yield* query("CREATE TABLE @counts AS SELECT id, 0 AS n FROM generate_series(0, 1) id")
    const raise = (id) =>
      Effect.mapError(
        sql`UPDATE ${sql(`${settings.prefix}_counts`)} SET n = n + 1 WHERE id = ${id}`,
        (cause) => new Error("mine", { cause })
      )
    for (const level of ["READ COMMITTED", "REPEATABLE READ"]) {
      const batch = yield* sealed(["0", "1"], {}, level)
      const job = (id) =>
        inTheMiddle((held) => {
          const work = Effect.all([sql`SET LOCAL deadlock_timeout = 20`, raise(id), held, raise(1 - id)])
          return under(level)(Batch.transact(jobOf(batch, `${id}`), work as any, last))
        })
      yield* Effect.all([(yield* job(0)).end, (yield* job(1)).end, batch.wait], { concurrency: 3 })
    }
    assert.deepStrictEqual(yield* query("SELECT n FROM @counts"), [[4], [4]])
  })

  test("fail waits for a job that is committing, and then finds it settled", function* (tools) {
    const batch = yield* sealed(["a"])
    const job = yield* committingJob(tools, batch, "a")
    const failing = yield* Effect.forkChild(
      tools.there(Effect.flatMap(Batch.open("batch"), ({ fail }) => fail("a", Cause.fail("no"))))
    )
    yield* until(
      tools.query("SELECT 1 FROM pg_locks WHERE NOT granted AND locktype = 'transactionid'"),
      (rows) => rows.length > 0
    )
    assert.deepStrictEqual([yield* job.end, yield* Fiber.join(failing)], [Result.succeed("a"), false])
    yield* batch.wait
  })

  test(
    "idleLimit does not fail a job that is committing, although its lease has expired",
    function* (tools) {
      const { query, tap, there } = tools
      const batch = yield* there(sealed(["a"], { idleLimit: "1 hour" }))
      const job = yield* committingJob(tools, batch, "a")
      tap.goDown()
      yield* until(batch.progress, ({ running }) => running === 0)
      yield* query(`UPDATE @names SET state = replace(state, '"idleMillis":3600000', '"idleMillis":0')`)
      assert.strictEqual(yield* stateOf(batch), "waiting")
      assert.deepStrictEqual(yield* job.end, Result.succeed("a"))
      tap.isDown = false
      yield* batch.wait
    },
    { lease: 300 }
  )

  test("a stop is at once, and its step waits for a job that is committing and counts it", function* (tools) {
    const batch = yield* sealed(["a", "b"], { topic })
    const { all, next } = yield* consumer(topic)
    const job = yield* committingJob(tools, batch, "a")
    yield* Effect.andThen(batch.cancel(), Effect.flip(batch.wait))
    yield* until(Effect.void, () => tools.tap.statements.filter((text) => text.includes("FOR NO KEY")).length > 4)
    assert.deepStrictEqual([all, yield* job.end], [[], Result.succeed("a")])
    assert.deepInclude(yield* next, { state: "cancelled", total: 2, succeeded: 1 })
  })

  test(
    "of two steps that overlap after a lease has expired, one commits",
    function* ({ sql, tap, there, write, written, settings }) {
      yield* sealed([], { topic })
      let ends = 0
      const slow = yield* inTheMiddle((held) =>
        Effect.andThen(
          Batch.onFinish(topic, () => Effect.all([write("slow"), held, Effect.sync(() => ends++)]), { transact: true }),
          until(Effect.void, () => ends > 0)
        )
      )
      tap.goDown()
      const quick = () => SqlClient.use((other) => other`INSERT INTO ${sql(`${settings.prefix}_log`)} VALUES ('quick')`)
      yield* there(Effect.andThen(Batch.onFinish(topic, quick, { transact: true }), stepIs("batch", "done")))
      tap.isDown = false
      yield* slow.end
      yield* until(
        sql`SELECT 1 FROM pg_locks WHERE relation = ${`${settings.prefix}_log`}::regclass`,
        (rows) => rows.length === 0
      )
      assert.deepStrictEqual(yield* written, ["quick"])
    },
    { lease: 300 }
  )

  test(
    "with transact on every connection of the pool, leases are renewed and calls are answered",
    function* ({ there, write }) {
      const batch = yield* filled(range(4).map(String))
      const latch = yield* Distributed.countdownLatch("latch", 5)
      const tracked = yield* inTheMiddle(latch.track)
      const jobs = yield* Effect.forEach(["0", "1"], (key) =>
        heldJob(batch, key, Effect.all([write(key), latch.countDown, batch.progress]))
      )
      const queued = yield* Effect.forkChild(Batch.transact(jobOf(batch, "2"), latch.countDown, last))
      yield* Effect.sleep(2000)
      assert.deepInclude((yield* there(Distributed.inspect("batch"))).progress, { running: 3 })
      yield* Effect.all([tracked.end, ...jobs.map(({ end }) => end), Fiber.join(queued)])
      assert.strictEqual(yield* latch.count, 1)
    },
    { lease: 1500, client: { maxConnections: 4 } }
  )
}
