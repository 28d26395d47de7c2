import { assert } from "@effect/vitest"
import { Effect } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { range } from "../../support/helpers.ts"
import { assertProgress, filled, succeed } from "../batch/tools.ts"
import { onEachNetworkServer, serverTests } from "./servers.ts"

const callers = range(400).map(String)

onEachNetworkServer((server) => {
  const test = serverTests(server)

  /** Runs a call for each of 400 callers at once, 25 ms from the store, and checks the statements for each caller. */
  const assertShared = Effect.fnUntraced(function* (proxy, call) {
    proxy.delay = 25
    const before = proxy.statements
    yield* Effect.forEach(callers, call, { concurrency: "unbounded" })
    assert.isBelow((proxy.statements - before) / callers.length, 0.5)
  })

  test("first attempts at once share their requests", function* ({ proxy, there }) {
    const batch = yield* there(filled(callers))
    yield* assertShared(proxy, (key) => succeed(batch, key))
    yield* assertProgress(batch, { succeeded: callers.length })
  })

  test("handles that open one batch and add to it at once share their requests", function* ({ proxy }) {
    yield* assertShared(proxy, (key) => Effect.scoped(filled([key], { topic: "imports" })))
    yield* assertProgress(yield* Batch.open("batch"), { total: callers.length })
  })

  test("joins at once share their requests", function* ({ proxy }) {
    yield* assertShared(proxy, () => Distributed.countdownLatch("latch", 3))
  })

  test("claims at once share their requests", function* ({ proxy, there }) {
    const group = yield* there(Distributed.waitGroup("group"))
    const makeToken = () => Effect.flatMap(group.reserve(), (one: any) => Distributed.token(one))
    const tokens = yield* Effect.forEach(callers, makeToken, { concurrency: "unbounded" })
    yield* assertShared(proxy, (at) => Effect.flatMap(Distributed.claim(tokens[at]), ({ value }: any) => value.checkIn))
    yield* group.wait
  })

  test("inspections and removals at once share their requests", function* ({ proxy, there }) {
    yield* there(filled(["a"]))
    yield* assertShared(proxy, () =>
      Effect.map(Distributed.inspect("batch"), ({ size }) => assert.strictEqual(size, 1))
    )
    yield* assertShared(proxy, () => Distributed.remove("batch"))
    assert.isFalse(yield* there(Distributed.remove("batch")))
  })
})
