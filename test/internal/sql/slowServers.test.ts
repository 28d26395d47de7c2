/** A PostgreSQL that works, but takes longer to answer than the store first waits. */
import * as PgClient from "@effect/sql-pg/PgClient"
import { assert, describe } from "@effect/vitest"
import { Effect, Fiber, Layer, Redacted, Result } from "effect"
import { SqlClient } from "effect/sql/SqlClient"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { storeFailure } from "../../support/helpers.ts"
import { startPostgres } from "../../support/postgres.ts"
import type { ProxyConnection } from "../../support/proxy.ts"
import { usePostgres } from "../../support/sqlSuite.ts"
import { jobOf, last, notLast, sealed, until } from "../batch/tools.ts"
import { proxiedTests } from "./proxied.ts"

const { server } = usePostgres()
const test = proxiedTests(Effect.succeed(server))

/** Makes each statement that matches wait, as it does in the queue of a PgBouncer whose server connections are all busy. */
const queueFor = (proxy, pattern: RegExp, millis: number) => {
  proxy.onStatement = (text, connection) => {
    if (!pattern.test(text)) return undefined
    setTimeout(() => connection.resume(), millis)
    return "silenceBefore"
  }
}

describe.concurrent("a slow server", () => {
  test("gets to answer a request, while the store gives up other statements", {}, function* ({ proxy }) {
    const latch = yield* Distributed.countdownLatch("latch", 2)
    queueFor(proxy, /^WITH found|^SELECT current_setting/, 5500)
    yield* latch.countDown
    proxy.onStatement = undefined
    assert.strictEqual(yield* latch.count, 1)
  })

  test("gets to answer a job's BEGIN", {}, function* ({ proxy, there, write, written }) {
    const batch = yield* there(sealed(["a"]))
    queueFor(proxy, /^BEGIN$/, 5500)
    assert.isTrue(Result.isSuccess(yield* Batch.transact(jobOf(batch, "a"), write("a"), last)))
    assert.deepStrictEqual(yield* written, ["a"])
  })

  test("does not hold up the interruption of a job whose BEGIN waits", { outageLimit: "1 hour" }, function* (tools) {
    const { proxy, there, write } = tools
    const batch = yield* there(sealed(["a"]))
    const begins: Array<ProxyConnection> = []
    proxy.onStatement = (text, connection) =>
      text === "BEGIN" ? (begins.push(connection), "silenceBefore") : undefined
    const attempt = yield* Effect.forkChild(Batch.transact(jobOf(batch, "a"), write("a"), notLast))
    yield* until(Effect.void, () => begins.length === 3)
    // The third BEGIN has eight seconds. The interruption must not wait for its answer, which comes after six.
    yield* Effect.forkScoped(Effect.delay(Effect.sync(begins[2].resume), 6000))
    yield* Fiber.interrupt(attempt)
    assert.isTrue(begins[2].isSilent)
  })

  test("never costs makeClient its connection, whatever options it was given", {}, function* (tools) {
    const { proxy, settings, there } = tools
    const batch = yield* there(sealed(["a"]))
    const config = { url: Redacted.make(proxy.url), maxConnections: 1 }
    const single = Layer.provideMerge(Distributed.layerSql(settings), PgClient.layerFrom(PgClient.makeClient(config)))
    queueFor(proxy, /^BEGIN$/, 2500)
    const attempt = Batch.transact(
      jobOf(batch, "a"),
      SqlClient.use((sql) => sql`SELECT 1`),
      last
    )
    assert.isTrue(Result.isSuccess(yield* Effect.provide(attempt, Layer.fresh(single))))
  })

  // Only the sessions that ask for it wait for the standby, which never connects.
  const withAbsentStandby = proxiedTests(
    Effect.acquireRelease(
      Effect.promise(() =>
        startPostgres({ fsync: "off", synchronous_commit: "local", synchronous_standby_names: "absent" })
      ),
      ({ stop }) => Effect.promise(stop)
    )
  )

  withAbsentStandby(
    "has not acknowledged a change that its synchronous standby lacks",
    { client: { startupParameters: { synchronous_commit: "on" } }, outageLimit: 4000 },
    function* ({ there }) {
      yield* there(Distributed.countdownLatch("latch", 2))
      const latch = yield* Distributed.countdownLatch("latch", 2)
      yield* storeFailure("OutcomeUnknown", latch.countDown)
    }
  )
})
