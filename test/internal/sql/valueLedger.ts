import { assert } from "@effect/vitest"
import { Effect, Schedule, Stream } from "effect"
import { range } from "../../support/helpers.ts"
import { isSoak } from "../../support/soak.ts"
import { type Database, sqlTests, startSqlPeer } from "../../support/sqlSuite.ts"
import { stepIs, until } from "../batch/tools.ts"
import { Payments } from "./sqlJobs.ts"

const [killsPerBatch, jobsPerFault] = isSoak ? [10, 20] : [1, 6]

const sumOf = (payments) => payments.reduce((sum, [_key, amount]) => sum + amount, 0)

const storedPayments = (batch) =>
  Stream.runCollect(Stream.map(batch.jobs({ state: "succeeded" }), ({ key, value }) => [key, value]))

/** `begin` is the statement that begins each transaction of the workers. */
export const valueLedger = (database: Database, begin: string) => {
  const title = `stored values match the committed rows through duplicates, kills, a cancel and a retry: ${begin}`
  sqlTests(database)(title, { lease: 500 }, function* ({ query, settings }) {
    const ask = (text) => Effect.retry(query(text), Schedule.spaced(20)) as Effect.Effect<Array<any>>
    const committedPayments = ask("SELECT key, amount FROM @payments WHERE payer = 'acme'")
    yield* query("CREATE TABLE @payments (payer text, key text, amount integer)")
    yield* query("CREATE TABLE @reports (batch text, total integer)")
    const first = yield* Payments.open("payments", { data: "acme" })

    const jobsAtCancel = 2 * jobsPerFault
    // The last job before the cancel succeeds only in the retry, so the cancel always leaves something to do.
    const failingKey = `${killsPerBatch * jobsPerFault + jobsAtCancel - 1}`
    const jobs = 2 * killsPerBatch * jobsPerFault + jobsAtCancel
    const start = () =>
      startSqlPeer(database, settings, "payments", first.name, JSON.stringify({ begin, failingKey, jobs }))
    const workers = range(3).map(start)

    let added = 0
    /** Returns with most of the new jobs still to do, so that the fault meets transactions under way. */
    const addSome = Effect.fnUntraced(function* (batch, count) {
      yield* Effect.promise(() => Promise.all(workers.map(({ printed }) => printed(/ready/))))
      yield* batch.add(range(count).map(() => `${added++}`))
      const before = yield* batch.progress
      yield* until(batch.progress, ({ succeeded, total }) => succeeded > before.succeeded || succeeded === total)
    })
    const killSome = Effect.fnUntraced(function* (batch) {
      for (const kill of range(killsPerBatch)) {
        yield* addSome(batch, jobsPerFault)
        workers[kill % 3].child.kill("SIGKILL")
        workers[kill % 3] = start()
      }
    })

    yield* killSome(first)
    yield* Effect.andThen(addSome(first, jobsAtCancel), first.cancel())
    const retry = yield* first.openRetry
    yield* killSome(retry)
    yield* Effect.all([retry.seal, retry.wait, stepIs(first.name, "done"), stepIs(retry.name, "done")])
    for (const { child } of workers) child.kill("SIGKILL")

    const [committed, ofFirst] = [yield* committedPayments, yield* storedPayments(first)]
    assert.sameMembers(
      committed.map(([key]) => key),
      range(jobs).map(String)
    )
    assert.sameDeepMembers(yield* storedPayments(retry), committed)
    assert.includeDeepMembers(committed, ofFirst)
    assert.deepStrictEqual(yield* ask("SELECT batch, total FROM @reports ORDER BY batch"), [
      [first.name, sumOf(ofFirst)],
      [retry.name, sumOf(committed)]
    ])
    const { succeeded, total } = yield* first.progress
    assert.strictEqual(succeeded, ofFirst.length)
    assert.isBelow(succeeded, total, "the cancel left nothing to retry")
  })
}
