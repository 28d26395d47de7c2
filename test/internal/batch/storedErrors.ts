import { assert } from "@effect/vitest"
import { Cause, Effect } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { failAttempt, filled, last } from "./tools.ts"

/** Fails a job with the error, and yields the text that another process reads. */
const storedText = Effect.fnUntraced(function* (there, error) {
  yield* failAttempt(yield* filled(["a"]), "a", last, error)
  const { failures } = yield* there(Distributed.inspect("batch"))
  return (Cause.squash(failures[0].cause) as Error).message
})

export const storedErrors = (test) => {
  test("has the errors of an AggregateError among its causes", function* ({ there }) {
    const refusals = ["::1", "127.0.0.1"].map((address) => new Error(`connect ECONNREFUSED ${address}:80`))
    const text = yield* storedText(there, new TypeError("fetch failed", { cause: new AggregateError(refusals) }))
    assert.match(
      text,
      /^TypeError: fetch failed\n.*AggregateError.*\n.*ECONNREFUSED ::1:80\n.*ECONNREFUSED 127.0.0.1:80\n +at /
    )
  })

  test("has its innermost message however long the outer ones are", function* ({ there }) {
    const inner = new Error("b".repeat(5000), { cause: new Error("the disk is full") })
    const text = yield* storedText(there, new Error("a".repeat(5000), { cause: inner }))
    assert.match(text, /^Error: a{600,}…\ncaused by Error: b{600,}…\ncaused by Error: the disk is full/)
    assert.isAtMost(text.length, 1500)
  })
}
