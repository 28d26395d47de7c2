/** The schema, what the tables hold, and what happens when the database misbehaves. */
import { assert } from "@effect/vitest"
import { Cause, Duration, Effect, Fiber, Stream } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import {
  failedLabels,
  failOne,
  failsWith,
  park,
  pendingLabels,
  range,
  reasonOf,
  storeFailure
} from "../../support/helpers.ts"
import { connectionLost, onEachDatabase, sqlTests } from "../../support/sqlSuite.ts"
import { assertProgress, consumer, failAttempt, filled, last, labelsOf, until } from "../batch/tools.ts"
import { definedFixture } from "./definedFixture.ts"
import { definedRows } from "./definedRows.ts"
import { schema } from "./schema.ts"
import { inTheMiddle } from "./transactionTools.ts"

const isWrite = (text) => /^(WITH won|INSERT|UPDATE|DELETE|BEGIN)/.test(text)
const commits = (text) => /^(WITH won|COMMIT)/.test(text)

onEachDatabase((database) => {
  const test = sqlTests(database)

  schema(database)
  definedFixture(database)
  definedRows(database)

  const transforms = { transformQueryNames: (name) => `no_${name}`, transformResultNames: (name) => name.toUpperCase() }
  test(
    "users' text is never part of a statement, whatever the client transforms",
    { client: transforms },
    function* ({ tap, there }) {
      const odd = [
        "\u0000",
        "\u0001",
        "\u0001\u0001",
        "\u0001\u0002",
        "'); DROP TABLE x; --",
        "$1?",
        "a/b/",
        "\\u0000",
        "\uffff",
        "🙂"
      ]
      const keys = [...odd, "語".repeat(256), "\u0000".repeat(256)]
      for (const name of keys) yield* filled([], { topic: name }, name)
      assert.sameMembers(
        (yield* Stream.runCollect(Distributed.list())).map(({ name }) => name),
        keys
      )
      const batch = yield* Batch.open(odd[0])
      assert.deepStrictEqual([yield* batch.add(keys), yield* pendingLabels(batch)], [keys, keys])
      for (const key of keys) yield* failAttempt(batch, key, last, "a\u0000b\ud800")
      yield* batch.seal
      assert.deepStrictEqual(labelsOf((yield* (yield* there(consumer(odd[0]))).next).failures), keys)

      const group = yield* Distributed.waitGroup("group")
      yield* failOne(group, `\u0000\ud800${"x".repeat(300)}`, new Error('\u0000\udc00"cause":'))
      assert.deepStrictEqual(yield* failedLabels(group.wait), [`\u0000\ufffd${"x".repeat(197)}…`])
      assert.notMatch(tap.statements.join(), /DROP|語|🙂|xxx/u)
    }
  )

  test("a poll writes nothing, and takes no lock", { lease: 200 }, function* ({ tap }) {
    const [latch, batch] = [yield* Distributed.countdownLatch("latch", 1), yield* filled(["a"], { topic: "t" })]
    yield* Effect.all([park(latch), park(batch), consumer("t")])
    tap.statements.length = 0
    yield* Effect.all([Effect.sleep(1100), latch.snapshot, batch.progress, Distributed.inspect("batch")])
    assert.isAbove(tap.statements.length, 3)
    assert.deepStrictEqual(tap.statements.filter(isWrite), [])
  })

  test("a change whose COMMIT gets no answer counts once, and its answers are as they were", {}, function* ({ tap }) {
    const [latch, batch] = [
      yield* Distributed.countdownLatch("latch", 3),
      yield* filled(["a"], { onFailure: "failFast" })
    ]
    const losingOne = (effect) =>
      Effect.suspend(() => {
        let isLost = false
        tap.around = (text, running) =>
          commits(text) && !isLost ? ((isLost = true), Effect.andThen(running, Effect.fail(connectionLost))) : running
        return effect
      })
    yield* Effect.all([losingOne(latch.countDown), latch.reserve({ label: "open" })])
    const [, { pending, remaining }] = yield* losingOne(
      Effect.all([latch.countDown, latch.snapshot], { concurrency: 2 })
    )
    assert.deepStrictEqual([remaining, Duration.isDuration(pending[0].age)], [1, true])
    assert.isTrue(yield* losingOne(batch.fail("a", Cause.die("gone"))))
    const { failures } = yield* reasonOf("CheckpointFailed", losingOne(batch.add(["b"])))
    assert.isTrue(Cause.hasDies(failures[0].cause))
  })

  test("an outage is Unavailable before COMMIT, and OutcomeUnknown at it", { outageLimit: 200 }, function* ({ tap }) {
    const latch = yield* Distributed.countdownLatch("latch", 3)
    tap.goDown()
    assert.include((yield* storeFailure("Unavailable", latch.countDown)).message, "The test cut it")
    tap.isDown = false
    tap.around = (text, running) => (commits(text) ? Effect.fail(connectionLost) : running)
    yield* storeFailure("OutcomeUnknown", latch.countDown)
    tap.around = (_, running) => running
    assert.strictEqual(yield* latch.count, 3)
  })

  test(
    "a removed name is free at once, and its rows go in bounded steps",
    { retention: 300, other: { retention: "1 day" } },
    function* ({ query, tap, there }) {
      const steps: Array<number> = []
      tap.around = (text, running) =>
        text.startsWith("DELETE")
          ? Effect.tap(running, (rows: any) => Effect.sync(() => steps.push(rows.length)))
          : running
      yield* there(filled(range(4500).map(String)))
      yield* Distributed.remove("batch")
      yield* assertProgress(yield* Batch.open("batch"), { total: 0 })
      const left = "SELECT id FROM @rows UNION ALL SELECT instance FROM @gates UNION ALL SELECT instance FROM @names"
      yield* until(query(left), (rows) => rows.length === 2)
      assert.strictEqual(Math.max(...steps), 2000)
    }
  )

  test("list has every name, over several pages", {}, function* () {
    const names = range(510).map(String)
    yield* Effect.forEach(names, (name) => Effect.scoped(Distributed.waitGroup(name)), { concurrency: 4 })
    assert.strictEqual(yield* Stream.runCount(Distributed.list()), names.length)
  })

  // A waiter would also wake by polling, so this watches the hints themselves.
  test(
    "a hint reaches another process, also after the listening connection was lost",
    {},
    function* ({ query, settings, there }) {
      const store: any = yield* Distributed.Store
      const client = store["~effect-barriers/Store"]
      const hints: Array<unknown> = []
      const listener = (instance) => ({
        instance,
        id: "test",
        hint: () => hints.push(instance),
        tick() {},
        release() {},
        close() {}
      })
      const listens = `FROM pg_stat_activity WHERE query LIKE 'LISTEN%${settings.prefix}%'`
      for (const name of ["first", "second"]) {
        if (database.isPg) yield* until(query(`SELECT 1 ${listens}`), (rows) => rows.length === 2)
        const latch = yield* there(Distributed.countdownLatch(name, 1))
        const [[instance]] = yield* query(`SELECT instance FROM @names WHERE name = '${name}'`)
        yield* park(latch)
        client.setActive(listener(instance), true)
        yield* Effect.andThen(
          latch.countDown,
          until(Effect.void, () => hints.includes(instance))
        )
        if (database.isPg) yield* query(`SELECT pg_terminate_backend(pid, 10000) ${listens}`)
      }
    }
  )

  if (!database.isPg) return

  test(
    "without a connection to listen on, or prepared statements, a waiter polls",
    { client: { maxConnections: 2, prepare: false }, lease: 400 },
    function* ({ there }) {
      const waiter = yield* park(yield* Distributed.countdownLatch("latch", 1))
      yield* Effect.andThen((yield* there(Distributed.countdownLatch("latch", 1))).countDown, Fiber.join(waiter))
    }
  )

  test(
    "a process that stalls with a name locked holds it only for a while",
    { lease: 1500 },
    function* ({ tap, there }) {
      const batch = yield* filled(["a"])
      const other = yield* there(Batch.open("batch"))
      const stalled = yield* inTheMiddle((held) => {
        tap.around = (text, running) => (text === "COMMIT" ? Effect.andThen(held, running) : running)
        return batch.cancel()
      })
      assert.deepStrictEqual(yield* other.add(["b"]), ["b"])
      yield* Effect.andThen(stalled.end, failsWith("Cancelled", other.wait))
    }
  )

  const serializable = { startupParameters: { default_transaction_isolation: "serializable" } }
  test(
    "counts are right under contention, whatever the default isolation level",
    { client: serializable },
    function* ({ there }) {
      const join = Distributed.countdownLatch("latch", 200)
      const latches = yield* Effect.all([join, join, there(join), there(join)], { concurrency: 4 }) as any
      yield* Effect.forEach(latches, ({ track }: any) => Effect.replicateEffect(track(Effect.void), 49), {
        concurrency: 4
      })
      assert.strictEqual(yield* latches[0].count, 4)
    }
  )
})
