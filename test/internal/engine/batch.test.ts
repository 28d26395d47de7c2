/** The rules of a batch that need exact times or a half-done copy. The twin test holds the Lua to the same answers. */
import { assert, describe, it } from "@effect/vitest"
import { Cause, Effect } from "effect"
import { serve } from "../../../src/internal/engine/serve.ts"
import { MemoryStorage } from "../../../src/internal/memory/memoryStorage.ts"
import { batchRules } from "../../../src/internal/rules/batchRules.ts"
import { notHalted } from "../../../src/internal/rules/tally.ts"
import { mismatchPauseMillis, never, pageLimit } from "../../../src/internal/store/batchProtocol.ts"
import { range } from "../../support/helpers.ts"
import { definition, jobsIn, joining, joiningDefined, pagesOf, requestOf } from "./requests.ts"

const failure = { label: "a", cause: Cause.fail("no"), typed: '{"_tag":"Bad"}' }
const cancel = ["change", "cancel", 0, "why"]
const start = (id, key = "a") => ["start", id, key, "process", definition]
const succeed = (id, key, value) => ["finish", id, key, "succeeded", undefined, value]
const startStep = ["startStep", "topic", definition]
const [leaseMillis, idleMillis, retentionMillis] = [1000, 5000, 1_000_000]

/** A batch on the engine. Each request is the first of a session of its own. */
const created = (join = joiningDefined(), journal: Array<any> = []) => {
  const storage = Object.assign(new MemoryStorage(), {
    journal: { take: Effect.sync(() => journal.splice(0)), closeFence: Effect.succeed(true) }
  })
  const batch = {
    now: 1000,
    state: undefined as any,
    send: (operations, fields = {}) => {
      const request = requestOf("name", operations, fields)
      const served: any = Effect.runSync(serve(storage, () => batchRules, request, batch.now, batch.now))
      batch.state = served.state
      return served.reply
    },
    /** Yields the result of the last operation. */
    ask: (...operations) => batch.send(operations).results.at(-1),
    pages: () => Effect.runSync(pagesOf((page) => Effect.sync(() => batch.ask(page)))),
    outcome: () => batchRules.stateOf(batch.send([["read"]]).tally, undefined as any)
  }
  batch.send([join])
  return batch
}

describe("a finishing step on the engine", () => {
  const stops = {
    "a cancel": [cancel],
    "a duplicate that won": [["seal"], start("2"), succeed("2", "a", "1")],
    "a dead letter": [["seal"], ["failJob", "a", failure]]
  }
  for (const [what, stop] of Object.entries(stops)) {
    it(`waits after ${what} until the attempt ends, and is not looked at meanwhile`, () => {
      const batch = created()
      batch.ask(["add", ["a"]], start("1"))
      batch.ask(...stop)
      assert.isFalse(batch.ask(startStep))
      assert.strictEqual(batch.state.batch.lookAt, batch.now + leaseMillis)
      const { running, step } = batch.ask(["details"])
      assert.deepStrictEqual([step, running.length], ["due", 1])
      batch.ask(["finish", "1", "a", "interrupted"])
      assert.isAtMost(batch.state.batch.lookAt, batch.now)
      assert.isTrue(batch.ask(startStep))
    })
  }

  it("is due at idleLimit, also if a removal got no further than its first request", () => {
    const batch = created()
    batch.now += 2 * idleMillis
    assert.strictEqual(batch.send([["instance"]]).tally.halt, notHalted)
    assert.isTrue(batch.ask(startStep))
  })

  it("starts when the attempt's lease expires", () => {
    const batch = created()
    batch.ask(["add", ["a"]], start("1"), cancel)
    batch.now += leaseMillis - 1
    assert.isFalse(batch.ask(startStep))
    batch.now++
    assert.isTrue(batch.ask(startStep))
  })

  it("waits for idleLimit from the batch's end, however old the attempt is and whatever lapses meanwhile", () => {
    const batch = created()
    batch.send([["add", ["a"]], start("1")], { leaseMillis: 100 * idleMillis })
    batch.now += 3 * idleMillis
    batch.ask(start("2"), cancel)
    batch.now += idleMillis - 1
    assert.isFalse(batch.ask(startStep))
    assert.deepStrictEqual(batch.ask(["retryStatus"]), { _tag: "Waiting", atMostMillis: 1 })
    assert.strictEqual(batch.state.batch.lookAt, batch.now + 1)
    batch.now++
    assert.strictEqual(batch.ask(["retryStatus"])._tag, "Ready")
    assert.isTrue(batch.ask(startStep))
  })

  it("is refused to another definition, which then sees the topic's other batches first", () => {
    const batch = created()
    assert.strictEqual(batch.ask(["seal"], ["startStep", "topic"]), "other topic")
    assert.strictEqual(batch.ask(["startStep", "topic", { ...definition, hasValues: false }]), "mismatch")
    assert.strictEqual(batch.state.batch.lookAt, batch.now + mismatchPauseMillis)
    assert.isTrue(batch.ask(startStep))
  })
})

describe("a defined batch on the engine", () => {
  it("starts an attempt only for its own definition, and a plain batch for none", () => {
    const [defined, plain] = [created(), created(joining("Batch", 0))]
    const others = [{ topic: undefined }, { hasData: false }, { hasValues: false }]
    for (const other of [undefined, ...others.map((fields) => ({ ...definition, ...fields }))]) {
      assert.strictEqual(defined.ask(["add", ["a"]], ["start", "1", "a", "process", other]), "mismatch")
    }
    assert.strictEqual(plain.ask(["add", ["a"]], start("1")), "mismatch")
    assert.deepStrictEqual([defined.state.tally.open, plain.state.tally.open], [0, 0])
  })

  it("keeps the data of its creator", () => {
    const [, meta] = joiningDefined()
    assert.strictEqual(
      created().ask(["join", { ...(meta as object), instance: "two" }, "1"], ["data"]),
      '{"customer":[]}'
    )
  })

  it("keeps the value of the attempt that counted", () => {
    const batch = created()
    batch.ask(["add", ["a"]], start("1"), start("2"), succeed("2", "a", "2"), succeed("1", "a", "1"))
    assert.deepStrictEqual(jobsIn(batch.pages()), [{ key: "a", state: "succeeded", value: "2" }])
  })

  it("keeps the value of a journal entry, also of one that it gets after a cancel", () => {
    const journal: Array<any> = []
    const batch = created(joiningDefined(), journal)
    batch.ask(["add", ["a", "b", "c"]])
    journal.push(["finish", "1", "a", "succeeded", null, "1"])
    batch.ask(cancel)
    journal.push(["finish", "2", "b", "succeeded", null, "2"], ["finish", "3", "c", "succeeded", null, null])
    assert.deepStrictEqual(jobsIn(batch.pages()), [
      { key: "a", state: "succeeded", value: "1" },
      { key: "b", state: "succeeded", value: "2" },
      { key: "c", state: "succeeded" }
    ])
  })

  it("has a failure for every job that was open at idleLimit, in pages of limited size", () => {
    const batch = created()
    const keys = range(300).map((index) => `a${index}`)
    batch.ask(["add", ["a", ...keys]], ["finish", "1", "a", "retry", failure])
    batch.now += idleMillis
    const pages = batch.pages()
    const [attempted, ...lost] = jobsIn(pages)
    assert.deepStrictEqual(attempted, { key: "a", state: "failed", failure })
    assert.lengthOf(lost, 300)
    for (const job of lost) assert.match(Cause.pretty(job.failure.cause), /idleLimit/)
    assert.isBelow(pages[0].jobs.length, 300)
  })

  it("lists every job although jobs settle between its pages", () => {
    const batch = created()
    const keys = range(3 * pageLimit.jobs).map(String)
    batch.ask(["add", keys])
    const unsettled = [...keys]
    const askThenSettle = (page) =>
      Effect.sync(() => {
        const result = batch.ask(page)
        batch.ask(["read"], ...unsettled.splice(-400).map((key) => succeed("none", key, "1")))
        return result
      })
    const listed = jobsIn(Effect.runSync(pagesOf(askThenSettle))).map(({ key }) => key)
    assert.deepStrictEqual(new Set(listed), new Set(keys))
  })

  it("comes to the end of its list although jobs are added between its pages", () => {
    const batch = created()
    const add = (round) => batch.ask(["add", range(2 * pageLimit.jobs).map((index) => `${round} ${index}`)])
    let rounds = 0
    const askThenAdd = (page) =>
      Effect.sync(() => {
        const result = batch.ask(page)
        if (++rounds < 9) add(rounds)
        return result
      })
    add(0)
    assert.lengthOf(jobsIn(Effect.runSync(pagesOf(askThenAdd))), 2 * pageLimit.jobs)
  })

  it("can be retried only after a failure or a cancel, and records one retry", () => {
    const whyNot = (batch, ...operations) => {
      batch.ask(["read"], ...operations)
      return batch.ask(["retryStatus"]).why
    }
    assert.strictEqual(whyNot(created(joining("Batch", 0)), cancel), "plain")
    assert.strictEqual(whyNot(created()), "open")
    assert.strictEqual(whyNot(created(), ["seal"]), "succeeded")
    const lost = created()
    lost.send([["read"]], { seen: { version: 50, sequence: 0, rememberedUntil: 0 } })
    assert.strictEqual(whyNot(lost), "lost")

    const [batch, retry] = [created(), { name: "name#2", instance: "two" }]
    assert.deepStrictEqual(
      batch.ask(cancel, ["recordRetry", retry], ["recordRetry", { ...retry, instance: "3" }]),
      retry
    )
    assert.deepStrictEqual(batch.ask(["retryStatus"]), { _tag: "Ready", isSealed: false, retry })
    assert.strictEqual(batch.ask(["details"]).retriedAs, "name#2")
  })
})

describe("a retry on the engine, until its copy is complete,", () => {
  const retry = (fields = {}) => created(joiningDefined({ retryOf: { instance: "old", number: 2 } }, fields))
  const open = (key) => ({ key, isSucceeded: false })
  const succeeded = (key, value) => ({ key, isSucceeded: true, value })

  const endings = {
    "a seal": { operations: [["seal"]], outcome: "released" },
    "a cancel": { operations: [cancel], outcome: "cancelled" },
    "a failure under failFast": {
      operations: [
        ["add", ["a"]],
        ["failJob", "a", failure]
      ],
      outcome: "failed"
    }
  }
  for (const [what, { operations, outcome }] of Object.entries(endings)) {
    it(`is ended neither by ${what} nor by idleLimit`, () => {
      const batch = retry({ onFailure: "failFast" })
      batch.ask(...operations)
      batch.now += 2 * idleMillis
      assert.strictEqual(batch.outcome(), "waiting")
      assert.isTrue(batch.ask(["copyJobs", [succeeded("b", "1")]]))
      const { reason } = batch.ask(["endCopy"], ["report"])
      assert.deepStrictEqual([batch.outcome(), batch.state.batch.succeeded], [outcome, 1])
      assert.strictEqual(reason, outcome === "cancelled" ? "why" : undefined)
    })
  }

  it("expires a retention after its last page, although it has a topic", () => {
    const batch = retry()
    batch.now += 2000
    batch.ask(["copyJobs", [open("a")]])
    const expiry = batch.now + retentionMillis
    batch.now += 2 * idleMillis
    batch.ask(startStep)
    assert.deepStrictEqual([batch.state.expiresAt, batch.state.batch.lookAt], [expiry, batch.now + idleMillis])
    batch.ask(["endCopy"])
    assert.deepStrictEqual([batch.state.expiresAt, batch.outcome()], [never, "waiting"])
  })

  it("takes a page twice, never changes a settled job, and takes none afterwards", () => {
    const batch = retry()
    const page = ["copyJobs", [open("a"), open("b"), succeeded("c", "old"), succeeded("d", "old")]]
    batch.ask(["add", ["d"]], page, succeed("1", "a", "new"), page, ["copyJobs", [succeeded("a", "old")]], ["endCopy"])
    assert.isFalse(batch.ask(["copyJobs", [succeeded("b", "late"), open("e")]]))
    assert.deepStrictEqual(
      jobsIn(batch.pages()).map(({ key, state, value }) => `${key} ${value ?? state}`),
      ["a new", "b open", "c old", "d old"]
    )
    assert.deepInclude(batch.ask(["progress"]), { total: 4, succeeded: 3, queued: 1 })
  })
})
