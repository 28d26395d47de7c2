/** The store and the application want the same connections. */
import { assert, describe } from "@effect/vitest"
import { Context, Deferred, Effect, Fiber, Layer } from "effect"
import { SqlClient } from "effect/sql/SqlClient"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { park, range, storeFailure } from "../../support/helpers.ts"
import { sqlTests, usePostgres, useSqlite } from "../../support/sqlSuite.ts"
import { jobOf, notLast, sealed, until } from "../batch/tools.ts"
import { proxiedTests } from "./proxied.ts"
import { inTheMiddle } from "./transactionTools.ts"

const unbounded = { concurrency: "unbounded" } as const

describe("on PostgreSQL", () => {
  const { server } = usePostgres()
  const test = proxiedTests(Effect.succeed(server))

  test(
    "a lease outlives the loss of every connection, behind a hundred jobs of a second",
    { lease: 3000 },
    function* (tools) {
      const { proxy } = tools
      const keys = range(100).map(String)
      const [batch, group] = [yield* sealed(keys), yield* Distributed.waitGroup("group")]
      const tracked = yield* inTheMiddle(group.track)
      let started = 0
      const work = Effect.suspend(() => (started++, Effect.sleep(1000)))
      const attempt = (key) => Effect.ignore(Batch.transact(jobOf(batch, key), work, notLast))
      yield* Effect.forkScoped(Effect.forEach(keys, attempt, unbounded))
      yield* until(Effect.void, () => started >= 8)
      proxy.cut()
      yield* Effect.all([Effect.sleep(4000), tracked.end, group.wait])
      assert.isBelow(started, 100)
    }
  )

  test(
    "the store holds places among the application's own transactions, for when it loses its connection",
    { client: { maxConnections: 4 } },
    function* (tools) {
      const { proxy, sql } = tools
      const latch = yield* Distributed.countdownLatch("latch", 1)
      const [early, late] = [Deferred.makeUnsafe<void>(), Deferred.makeUnsafe<void>()]
      const queue = (count, end) =>
        Effect.forkScoped(
          Effect.replicateEffect(Effect.ignoreCause(sql.withTransaction(Deferred.await(end))), count, unbounded)
        )
      // Two get a connection, and the store takes a place behind the third.
      yield* queue(3, early)
      yield* until(sql.poolStats, ({ pending, used }) => used === 4 && pending >= 2)
      yield* queue(20, late)
      proxy.cut()
      yield* Effect.all([Deferred.succeed(early, undefined), latch.countDown, Deferred.succeed(late, undefined)])
    }
  )

  for (const size of [4, 10]) {
    test(
      `stores keep to half a pool of ${size} while their table is locked`,
      { client: { maxConnections: size } },
      function* (tools) {
        const { query, settings, sql, there } = tools
        const second = Context.get(yield* Layer.build(Layer.fresh(Distributed.layerSql(settings))), Distributed.Store)
        const join = (index) => {
          const joining = Distributed.countdownLatch(`${index}`, 1)
          return index % 2 === 0 ? joining : Effect.provideService(joining, Distributed.Store, second)
        }
        const latches = yield* Effect.forEach(range(8), join)
        const waiter = yield* park(latches[0])
        const lock = yield* there(
          inTheMiddle((held) =>
            SqlClient.use((other) => other.withTransaction(Effect.andThen(query("LOCK TABLE @rows"), held)))
          )
        )
        const counting = yield* Effect.forkScoped(Effect.forEach(latches, ({ countDown }) => countDown, unbounded))
        const blocked = query(`SELECT 1 FROM pg_locks WHERE relation = '@rows'::regclass AND NOT granted`)
        let [mostUsed, mostBlocked] = [0, 0]
        for (const _ of range(50)) {
          mostUsed = Math.max(mostUsed, (yield* Effect.delay(sql.poolStats, 100) as any).used)
          mostBlocked = Math.max(mostBlocked, (yield* blocked).length)
        }
        yield* Effect.all([lock.end, Fiber.join(counting), Fiber.join(waiter)])
        assert.strictEqual(mostUsed, size / 2)
        // The store behind `there` may be waiting too, with its sweep.
        assert.isAtMost(mostBlocked, size / 2)
      }
    )
  }
})

for (const [name, use] of [
  ["SQLite", useSqlite],
  ["a pool of one", usePostgres]
] as const) {
  describe(`with one connection: ${name}`, () => {
    const test = sqlTests(use())
    const client = { maxConnections: 1 }

    test("a request waits for one job, and not for all that are queued", { client }, function* () {
      const keys = range(40).map(String)
      const [batch, latch] = [yield* sealed(keys), yield* Distributed.countdownLatch("latch", 1)]
      let started = 0
      const work = Effect.suspend(() => (started++, Effect.sleep(20)))
      yield* Effect.forkScoped(
        Effect.forEach(keys, (key) => Batch.transact(jobOf(batch, key), work, notLast), unbounded)
      )
      yield* until(Effect.void, () => started > 0)
      const before = started
      yield* latch.countDown
      assert.isAtMost(started - before, 2)
    })

    test("a request keeps its place while the application's transactions go on", { client }, function* ({ sql }) {
      const latch = yield* Distributed.countdownLatch("latch", 1)
      let ended = 0
      const transaction = Effect.map(sql.withTransaction(Effect.sleep(250)), () => ended++)
      yield* Effect.replicateEffect(Effect.forkScoped(Effect.forever(transaction), { startImmediately: true }), 10)
      yield* latch.countDown
      assert.isAtMost(ended, 11)
    })

    test("the application gets its turn while requests keep coming", { client }, function* ({ sql }) {
      const groups = yield* Effect.forEach(range(20), (index) => Distributed.waitGroup(`${index}`))
      let calls = 0
      for (const group of groups) yield* Effect.forkScoped(Effect.forever(Effect.map(group.increment, () => calls++)))
      yield* until(Effect.void, () => calls > 0)
      const before = calls
      yield* sql`SELECT 1`
      assert.isAtMost(calls - before, 2 * groups.length)
    })

    test(
      "a request that was given up while it waited is never sent",
      { client, outageLimit: 200, lease: 400 },
      function* ({ sql }) {
        const latch = yield* Distributed.countdownLatch("latch", 1)
        const holder = yield* inTheMiddle(sql.withTransaction)
        yield* storeFailure("Unavailable", latch.countDown)
        yield* holder.end
        assert.strictEqual(yield* latch.count, 1)
      }
    )

    test("a job's afterCommit is outside its transaction, and can run another job", { client }, function* ({ sql }) {
      const batch = yield* sealed(["a", "b"])
      const second = Effect.orDie(Effect.asVoid(Batch.transact(jobOf(batch, "b"), Effect.void, notLast)))
      yield* Effect.andThen(
        Batch.transact(
          jobOf(batch, "a"),
          sql.afterCommit(Effect.andThen(Effect.orDie(sql`SELECT 1`), second)),
          notLast
        ),
        batch.wait
      )
    })
  })
}
