import { assert, describe, it } from "@effect/vitest"
import { Cause, Data, Effect } from "effect"
import * as WaitGroup from "effect-barriers/WaitGroup"
import { messagesOf } from "../../src/internal/causeMessages.ts"
import { decodeFailure, encodeFailure } from "../../src/internal/remoteFailure.ts"
import { failOne, range } from "../support/helpers.ts"

const linesOf = (error, limit = 1500) => messagesOf(Cause.fail(error), limit).split("\n")
const wrapped = (messages) => messages.reduceRight((cause, message) => new Error(message, { cause }), undefined)

describe("the messages of a cause", () => {
  it("are those of every reason, each followed by its causes", () => {
    const cause = Cause.combine(Cause.fail(wrapped(["outer", "inner"])), Cause.die("a finalizer"))
    assert.strictEqual(messagesOf(cause, 1500), "Error: outer\ncaused by Error: inner\nError: a finalizer")
  })

  it("tell an error that has no message by its fields, and a plain value by its JSON", () => {
    class BadRow extends Data.TaggedError("BadRow")<{ row: number; cause: unknown }> {}
    const [outer, inner] = linesOf(new BadRow({ row: 7, cause: { code: 22 } }))
    assert.match(outer, /^BadRow: .*"row":7/)
    assert.include(inner, '{"code":22}')
  })

  it("include those of a Cause that an error wraps", () => {
    assert.deepStrictEqual(linesOf(new Error("outer", { cause: Cause.die(new RangeError("inner")) })), [
      "Error: outer",
      "caused by RangeError: inner"
    ])
  })

  it("survive a cycle, and a getter that throws", () => {
    const hostile = Object.defineProperty(new Error(), "message", { get: () => assert.fail("unreadable") })
    const outer = new Error("outer", { cause: hostile })
    hostile.cause = outer
    assert.deepStrictEqual(linesOf(outer), ["Error: outer", "caused by The error could not be printed."])
  })

  it("keep both ends of a chain that is too long for each to get a share", () => {
    const lines = linesOf(wrapped(range(200).map((level) => `level ${level}`)))
    assert.deepStrictEqual([lines[0], lines.at(-1)], ["Error: level 0", "caused by Error: level 199"])
    assert.include(lines, "and 172 more")
  })

  it("keep to any limit", () => {
    const error = wrapped(range(9).map((level) => `${level}`.repeat(40 * level + 1)))
    for (const limit of [1, 2, 10, 149, 150, 700, 1500]) assert.isAtMost(linesOf(error, limit).join("\n").length, limit)
  })

  it("have no stack, even one that a failure from another process quotes", () => {
    const remote = decodeFailure(encodeFailure({ label: "a", cause: Cause.fail(wrapped(["outer", "inner"])) }))
    assert.match((Cause.squash(remote.cause) as Error).message, /\n +at /)
    assert.strictEqual(messagesOf(remote.cause, 1500), "Error: outer\ncaused by Error: inner")
  })

  it.effect("are those of the origin, for the error of a wait", () =>
    Effect.gen(function* () {
      const group = yield* WaitGroup.make()
      yield* failOne(group, "first stage", wrapped(["x".repeat(5000), "the reason"]))
      const [, reason, passedOn] = linesOf(yield* Effect.flip(group.wait))
      assert.strictEqual(reason, "caused by Error: the reason")
      assert.match(passedOn, /^passed on from "first stage" as WaitError/)
    })
  )
})
