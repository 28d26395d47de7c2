/** No session polls the memory store, so the store must send a hint for all that a session may wait for. */
import { assert, describe, it } from "@effect/vitest"
import { Clock, Effect } from "effect"
import { TestClock } from "effect/testing"
import { makeMemoryServer } from "../../../src/internal/memory/memoryServer.ts"
import { batchRules } from "../../../src/internal/rules/batchRules.ts"
import { unwatchedCopy } from "../../../src/internal/store/protocol.ts"
import { turns } from "../../support/helpers.ts"
import { definition, joiningDefined, requestOf } from "../engine/requests.ts"

const topic = { name: "topic", isDefined: true }
const idleMillis = 5000
const retentionMillis = 60_000

const created = Effect.fnUntraced(function* (settings = {}) {
  const server = makeMemoryServer(yield* Clock.Clock, () => batchRules)
  const hints: Array<string | undefined> = []
  yield* server.listen((about) => hints.push(about))
  server.inProcess!.countUser("batch", 1)
  const send = (...operations) =>
    server.send(requestOf("batch", operations, { leaseMillis: 0, memoryMillis: 0 }), unwatchedCopy)
  yield* send(joiningDefined({ idleMillis, retentionMillis, ...settings }))
  return { send, takeHints: () => hints.splice(0), due: server.due(topic, unwatchedCopy) }
})
const pass = (millis) => Effect.all([turns(), TestClock.adjust(millis), turns()])

describe("the memory store", () => {
  it.effect("tells when a retry expires whose copy nobody has completed", () =>
    Effect.gen(function* () {
      const { send, takeHints } = yield* created({ retryOf: { instance: "old", number: 2 } })
      yield* send(["copyJobs", [{ key: "a", isSucceeded: false }]], ["enter"])
      takeHints()
      yield* pass(retentionMillis - 1)
      assert.isEmpty(takeHints())
      yield* pass(1)
      assert.deepStrictEqual(takeHints(), ["one"])
      assert.deepStrictEqual(yield* send(["read"]), { refusal: "Missing" })
    })
  )

  it.effect("tells a consumer how long a step may wait for an attempt, and when that attempt has ended", () =>
    Effect.gen(function* () {
      const { due, send, takeHints } = yield* created()
      yield* send(["add", ["a"]], ["start", "1", "a", "process", definition], ["change", "cancel", 0])
      assert.deepStrictEqual(yield* due, { names: [], waitMillis: idleMillis })
      takeHints()
      yield* send(["finish", "1", "a", "interrupted"])
      assert.sameMembers(takeHints(), ["one", "defined-topic:topic"])
      assert.deepStrictEqual((yield* due).names, ["batch"])
    })
  )

  it.effect("tells of a seal, although no count changes", () =>
    Effect.gen(function* () {
      const { send, takeHints } = yield* created()
      yield* send(["add", ["a"]])
      takeHints()
      yield* send(["seal"])
      assert.deepStrictEqual(takeHints(), ["one"])
    })
  )
})
