import { assert } from "@effect/vitest"
import { Context, Effect, Exit, Fiber, Layer } from "effect"
import { SqlClient } from "effect/sql/SqlClient"
import { describe } from "vitest"
import { scopedProxy } from "./proxy.ts"
import { liveTest, soon } from "./redisSuite.ts"
import { sqlAt } from "./sql.ts"
import { newPrefix, usePostgres } from "./sqlSuite.ts"

describe("the fault proxy", () => {
  const { server } = usePostgres()
  const connect = (url) => Effect.map(Layer.build(sqlAt(url, { maxConnections: 1 })), Context.get(SqlClient))
  const setUp = Effect.gen(function* () {
    const proxy = yield* scopedProxy(server.port, "postgres")
    const direct = yield* connect(server.url)
    const sql = yield* connect(proxy.url)
    const table = sql(newPrefix())
    yield* sql`CREATE TABLE ${table} (n int)`
    const rows = Effect.map(direct`SELECT n FROM ${table}`, ({ length }) => length)
    return { proxy, insert: sql`INSERT INTO ${table} VALUES (${1})`, rows }
  })

  liveTest("counts each run of a prepared statement, and knows its text", function* () {
    const { insert, proxy } = yield* setUp
    const before = proxy.statements
    const verbs: Array<string> = []
    proxy.onStatement = (statement) => verbs.push(statement.split(" ")[0])
    proxy.delay = 5
    yield* Effect.replicateEffect(insert, 3)
    assert.deepStrictEqual(verbs, ["INSERT", "INSERT", "INSERT"])
    assert.deepStrictEqual([proxy.statements - before, proxy.connections], [3, 1])
  })

  for (const [fault, written] of [
    ["dropBefore", 0],
    ["dropAfter", 1]
  ] as const) {
    liveTest(`${fault} fails the statement, and leaves ${written} rows`, function* () {
      const { insert, proxy, rows } = yield* setUp
      void proxy.at(/INSERT/, fault)
      assert.isTrue(Exit.isFailure(yield* Effect.exit(insert)))
      assert.strictEqual(yield* rows, written)
    })
  }

  for (const [fault, written] of [
    ["silenceBefore", 0],
    ["silenceAfter", 1]
  ] as const) {
    liveTest(`${fault} holds the statement with ${written} rows written, until the proxy resumes`, function* () {
      const { insert, proxy, rows } = yield* setUp
      const sent = proxy.at(/INSERT/, fault)
      const inserting = yield* Effect.forkChild(insert)
      yield* Effect.promise(() => sent)
      yield* Effect.sleep(50)
      yield* soon(rows, (count) => count === written)
      assert.isUndefined(inserting.pollUnsafe())
      proxy.resume()
      yield* Fiber.join(inserting)
      assert.strictEqual(yield* rows, 1)
    })
  }
})
