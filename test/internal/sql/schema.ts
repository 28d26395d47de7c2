/** Creating the tables, and opening those that are there. */
import { assert, it } from "@effect/vitest"
import { Effect, Layer, Option, Result } from "effect"
import { SqlClient } from "effect/sql/SqlClient"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { defectOf, pendingLabels, reasonOf, storeFailure } from "../../support/helpers.ts"
import { sqlAt, sqlStoreAt } from "../../support/sql.ts"
import { type Database, newPrefix, sqlTests, startSqlPeer } from "../../support/sqlSuite.ts"
import { assertProgress, consumer, filled, jobOf, last, labelsOf, mustNotRun, succeed } from "../batch/tools.ts"

export const schema = (database: Database) => {
  const test = sqlTests(database)
  const starting = (address, options, config?) => Effect.scoped(Layer.build(sqlStoreAt(address, options, config)))

  it.live("many that start at once on an empty database create it once", () =>
    Effect.gen(function* () {
      const options = { prefix: newPrefix() }
      const address = database.address(options.prefix)
      const countDown = Effect.scoped(
        Effect.flatMap(Distributed.countdownLatch("latch", 4), (latch) => latch.countDown)
      )
      // SQLite's clients block their thread, so each needs a process.
      const one = database.isPg
        ? Effect.provide(countDown, sqlStoreAt(address, options))
        : Effect.promise(async () =>
            assert.deepInclude(await startSqlPeer(database, options, "join", "latch", "4").exited, { code: 0 })
          )
      yield* Effect.replicateEffect(one, database.isPg ? 12 : 4, { concurrency: "unbounded" })
      assert.strictEqual(
        (yield* Effect.provide(Distributed.inspect("latch"), sqlStoreAt(address, options))).state,
        "released"
      )
    })
  )

  it.live("opens the fixture of schema version 1", () =>
    Effect.gen(function* () {
      const file = join(import.meta.dirname, `schema-1.${database.isPg ? "pg" : "sqlite"}.sql`)
      const address = database.address("fixture")
      const statements = readFileSync(file, "utf8")
        .split(";\n")
        .filter((text) => text.trim() !== "")
      yield* Effect.provide(
        SqlClient.use((sql) => Effect.forEach(statements, (text) => sql.unsafe(text))),
        sqlAt(address)
      )
      yield* Effect.gen(function* () {
        const latch = yield* Distributed.countdownLatch("latch\u0000", 3)
        assert.deepStrictEqual(
          [yield* latch.countDownOnce("once"), yield* pendingLabels(latch)],
          [false, ["handed off"]]
        )
        const token = /eb1:\S+/.exec(statements[0])![0]
        yield* Option.getOrThrow(yield* Distributed.claim(token)).checkIn
        assert.match((yield* reasonOf("CheckpointFailed", latch.wait)).message, /"failed".*disk full/s)

        // "d" has committed, and "e" was added and the batch sealed in a transaction. Nobody had counted those.
        const batch = yield* Batch.open("batch", { topic: "imports", create: false })
        yield* assertProgress(batch, { total: 5, succeeded: 2, failed: 1, queued: 2, sealed: true })
        assert.deepStrictEqual(labelsOf((yield* Distributed.inspect("batch")).errors), ["c"])
        assert.deepStrictEqual(yield* Batch.transact(jobOf(batch, "d"), mustNotRun, last), Result.fail("succeeded"))
        yield* Effect.all([succeed(batch, "c"), Batch.transact(jobOf(batch, "e"), Effect.void, last)])
        assert.deepStrictEqual(labelsOf((yield* (yield* consumer("imports")).next).failures), ["b"])
      }).pipe(Effect.scoped, Effect.provide(sqlStoreAt(address, { prefix: "fixture" })))
    })
  )

  test(
    "a newer schema, a newer row and a broken row are refused and left alone",
    {},
    function* ({ address, query, settings }) {
      const [newer, broken] = [yield* Distributed.waitGroup("newer"), yield* Distributed.waitGroup("broken")]
      yield* query("UPDATE @names SET format = 2 WHERE name = 'newer'")
      yield* query("UPDATE @names SET state = '{}' WHERE name = 'broken'")
      const before = yield* query("SELECT * FROM @names ORDER BY name")
      assert.include((yield* storeFailure("UnsupportedFormat", newer.increment)).message, 'version "2"')
      yield* storeFailure("Corrupt", broken.increment)
      assert.deepStrictEqual(yield* query("SELECT * FROM @names ORDER BY name"), before)

      yield* query("INSERT INTO @migrations (migration_id, name) VALUES (99, 'later')")
      assert.include(
        (yield* storeFailure("UnsupportedFormat", starting(address, settings))).message,
        "schema version 99"
      )
    }
  )

  test("a bad prefix is a defect, and another dialect a clear error", {}, function* ({ sql }) {
    for (const prefix of ["", "a-b", "A", "1a", "a; DROP TABLE b", "a\n", "a".repeat(41), 7 as any]) {
      for (const use of [Layer.build(Distributed.layerSql({ prefix })), Distributed.migrateSql({ prefix })]) {
        assert.match((yield* defectOf(use)).message, /prefix must be/)
      }
    }
    yield* Layer.build(Distributed.layerSql({ prefix: "a".repeat(40) }))
    const mysql = { ...sql, driver: "mysql2", onDialectOrElse: ({ orElse }) => orElse() }
    const building = Effect.provideService(Layer.build(Distributed.layerSql()), SqlClient, mysql)
    assert.include((yield* storeFailure("InvalidInput", building)).message, 'PostgreSQL or SQLite, not "mysql2"')
  })

  if (!database.isPg) {
    return test("a database that is read-only is a clear error", {}, function* ({ address, settings }) {
      const readonly = { readonly: true }
      assert.include((yield* storeFailure("Unavailable", starting(address, {}, readonly))).message, "readonly database")
      const joining = Effect.provide(Distributed.waitGroup("group"), sqlStoreAt(address, settings, readonly))
      assert.include((yield* storeFailure("Unavailable", joining)).message, "readonly database")
    })
  }

  test(
    "a user with no DDL rights is told what it lacks, and runs once the owner has migrated",
    {},
    function* ({ address, query }) {
      const options = { prefix: newPrefix() }
      const { prefix } = options
      const asUser = address.replace("//postgres@", `//${prefix}@`)
      const complaint = Effect.map(storeFailure("Unavailable", starting(asUser, options)), ({ message }) => message)
      yield* query(`CREATE ROLE ${prefix} LOGIN`)
      assert.match(yield* complaint, /migrateSql.*permission denied for schema/)
      yield* Distributed.migrateSql(options)
      assert.match(yield* complaint, /could not read.*permission denied/)
      yield* query(`GRANT SELECT ON ${prefix}_migrations TO ${prefix}`)
      assert.include(yield* complaint, `SELECT on ${prefix}_names`)
      yield* query(
        `GRANT SELECT, INSERT, UPDATE, DELETE ON ${prefix}_names, ${prefix}_rows, ${prefix}_gates TO ${prefix}`
      )
      yield* Effect.gen(function* () {
        const batch = yield* filled(["a"])
        yield* Effect.all([batch.seal, Batch.transact(jobOf(batch, "a"), Effect.void, last), batch.wait])
        yield* query(`REVOKE SELECT ON ${prefix}_rows FROM ${prefix}`)
        assert.include((yield* storeFailure("Unavailable", batch.progress)).message, "permission denied")
      }).pipe(Effect.scoped, Effect.provide(sqlStoreAt(asUser, options)))
    }
  )
}
