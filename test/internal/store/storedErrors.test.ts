import { assert } from "@effect/vitest"
import { Cause, Effect } from "effect"
import { SqlClient } from "effect/sql/SqlClient"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { sqlAt } from "../../support/sql.ts"
import { filled, jobOf, last } from "../batch/tools.ts"
import { onEachServer, serverTests } from "./servers.ts"

/** Runs a job whose work fails, and yields the text that another process reads. */
const storedText = Effect.fnUntraced(function* (there, work) {
  yield* Effect.flip(Batch.run(jobOf(yield* filled(["a"]), "a"), work, last))
  const { failures } = yield* there(Distributed.inspect("batch"))
  return (Cause.squash(failures[0].cause) as Error).message
})

onEachServer((server) => {
  const test = serverTests(server)

  test("a stored error has the errors of an AggregateError among its causes", function* ({ there }) {
    const refusals = ["::1", "127.0.0.1"].map((address) => new Error(`connect ECONNREFUSED ${address}:80`))
    const text = yield* storedText(
      there,
      Effect.fail(new TypeError("fetch failed", { cause: new AggregateError(refusals) }))
    )
    assert.match(
      text,
      /^TypeError: fetch failed\n.*AggregateError.*\n.*ECONNREFUSED ::1:80\n.*ECONNREFUSED 127.0.0.1:80\n +at /
    )
  })

  test("a stored error has its innermost message however long the outer ones are", function* ({ there }) {
    const inner = new Error("b".repeat(5000), { cause: new Error("the disk is full") })
    const text = yield* storedText(there, Effect.fail(new Error("a".repeat(5000), { cause: inner })))
    assert.match(text, /^Error: a{600,}…\ncaused by Error: b{600,}…\ncaused by Error: the disk is full/)
    assert.isAtMost(text.length, 1500)
  })

  if (server.dialect === undefined) return
  test("a stored error has the database's own message, before any stack", function* ({ there }) {
    const findUser = Effect.fn("findUser")(function* () {
      const sql = yield* SqlClient
      return yield* sql`SELECT emial FROM (SELECT 1 AS email) AS users`
    })
    const text = yield* storedText(there, Effect.provide(findUser(), sqlAt(server.address("mistyped"))))
    const [messages] = text.split(/\n +at /)
    assert.include(messages, server.dialect === "pg" ? 'column "emial" does not exist' : "no such column: emial")
  })
})
