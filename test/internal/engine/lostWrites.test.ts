import { assert, describe, it } from "@effect/vitest"
import { Cause, Effect } from "effect"
import * as Barriers from "effect-barriers"
import { serve } from "../../../src/internal/engine/serve.ts"
import { MemoryStorage } from "../../../src/internal/memory/memoryStorage.ts"
import { batchRules } from "../../../src/internal/rules/batchRules.ts"
import { joining, requestOf } from "./requests.ts"

const rulesOf = (kind) => (kind === "Batch" ? batchRules : { ...Barriers }[kind].rules)
const failure = { label: "a", cause: Cause.fail("no") }
const cancel = ["change", "cancel", 0, "why"]

/** A name on the engine. Each request is the first of a session of its own. */
const created = (kind, size, operations) => {
  const storage = new MemoryStorage()
  const deliver = (request): any => Effect.runSync(serve(storage, rulesOf, request, 1000, 1000)).reply
  const send = (...operations) => deliver(requestOf("name", operations))
  send(joining(kind, size))
  for (const operation of operations) send(operation)
  const behind = (...operations) =>
    requestOf("name", operations, { seen: { version: 50, sequence: 0, rememberedUntil: 0 } })
  return { send, deliver, behind }
}

describe("when the engine's store has lost writes", () => {
  const finalOutcomes = {
    "a released batch": () => created("Batch", 0, [["seal"]]),
    "a failed batch": () => created("Batch", 0, [["add", ["a"]], ["failJob", "a", failure], ["seal"]]),
    "a cancelled batch": () => created("Batch", 0, [cancel]),
    "a released latch": () => created("CountdownLatch", 1, [["change", "subtract", 1]]),
    "a cancelled latch": () => created("CountdownLatch", 1, [cancel]),
    "a drained shutdown barrier": () => created("ShutdownBarrier", 1, [["change", "beginDrain", 0]])
  }
  for (const [what, create] of Object.entries(finalOutcomes)) {
    it(`${what} keeps its outcome, and only the session that is behind is told`, () => {
      const { behind, deliver, send } = create()
      const look = [["enter"], ["report"]]
      const before = send(...look)
      const request = behind(...look)
      for (const reply of [deliver(request), deliver(request)]) {
        assert.deepStrictEqual([reply.results, reply.hasLostWrites, reply.version], [before.results, true, 51])
      }
      const after = send(...look)
      assert.deepStrictEqual([after.results, after.hasLostWrites], [before.results, undefined])
    })
  }

  const notFinal = {
    "an open batch": () => created("Batch", 0, []),
    "a waiting latch": () => created("CountdownLatch", 1, []),
    "a wait group at zero, whose lost write may be new work": () => created("WaitGroup", 0, []),
    "an event that is set, whose lost write may be a reset": () => created("CountdownEvent", 0, [])
  }
  for (const [what, create] of Object.entries(notFinal)) {
    it(`${what} fails, with one failure for all the sessions that notice`, () => {
      const { behind, deliver, send } = create()
      for (const version of [50, 60, 70]) {
        const request = behind(["read"])
        assert.strictEqual(deliver({ ...request, seen: { ...request.seen, version } }).results, "lost")
      }
      const [entered, report] = send(["enter"], ["report"]).results
      assert.strictEqual(entered, "lost")
      assert.deepStrictEqual([report.tally.failed, report.failures.map(({ label }) => label)], [1, ["the store"]])
    })
  }
})
