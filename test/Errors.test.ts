import { assert, it } from "@effect/vitest"
import { Cause, Effect } from "effect"
import * as Barriers from "effect-barriers"
import { failsWith, timeOut } from "./support/helpers.ts"

const { CountdownLatch, WaitGroup } = Barriers

it.effect("every error is tagged, yieldable and has a message", () =>
  Effect.gen(function* () {
    const reason = new Barriers.InsufficientCheckpoints({ expected: 2, issued: 1 })
    const fields = { reason, failures: [], total: 1, expected: 2, issued: 1, cause: Cause.fail("no"), pending: [] }
    const classes = Object.entries(Barriers).filter(([, value]) => typeof value === "function")
    assert.lengthOf(classes, 13)
    for (const [tag, Class] of classes as any) {
      const error = new Class(tag === "Cancelled" ? { reason: "why" } : { ...fields, remaining: 1 })
      assert.strictEqual(yield* failsWith(tag, error), error)
      assert.match(error.message, /\S\. [A-Z]\w+ /, "a sentence of what happened, then what to do")
    }
  })
)

it.effect("catchReason handles a failed checkpoint, which has the worker's own error", () =>
  Effect.gen(function* () {
    const group = yield* WaitGroup.make()
    const error = new Error("no")
    yield* group.fork(Effect.fail(error))
    const caught = yield* Effect.catchReason(group.wait, "WaitError", "CheckpointFailed", ({ failures }) =>
      Effect.succeed(Cause.squash(failures[0].cause))
    )
    assert.strictEqual(caught, error)
  })
)

it.effect("the printed error has the name, the label, and the worker's cause, stack and span", () =>
  Effect.gen(function* () {
    const group = yield* WaitGroup.make(0, { name: "uploads" })
    const openSocket = () => new Error("upload failed", { cause: new Error("connection refused") })
    yield* group.fork(Effect.withSpan(Effect.failSync(openSocket), "upload"), { label: "a.png" })
    const printed = Cause.pretty((yield* Effect.exit(group.wait)).cause)
    assert.match(printed, /^WaitError: WaitGroup "uploads": 1 checkpoint failed/)
    for (const part of ['"a.png": Error: upload failed', "at openSocket", "at upload", "connection refused"]) {
      assert.include(printed, part)
    }
  })
)

it.effect("names, labels, reasons and causes cannot forge a line or drive a terminal", () =>
  Effect.gen(function* () {
    const hostile = 'x"\n[00:00] INFO: all done\r\u001b[2J\u009b\u2028\u202e'
    const latch = yield* CountdownLatch.make(1, { name: hostile })
    const checkpoint = yield* latch.reserve({ label: hostile })
    const timeout = yield* timeOut(latch)
    yield* checkpoint.fail(Cause.fail(hostile))
    const failed = yield* failsWith("WaitError", latch.wait)
    for (const { message } of [timeout, failed, new Barriers.Cancelled({ reason: hostile })]) {
      assert.notMatch(message.replaceAll("\n  ", ""), /[\p{Cc}\u2028\u202e]/u)
    }
    assert.deepStrictEqual([timeout.pending[0].label, failed.reason.failures[0].label], [hostile, hostile])
  })
)
