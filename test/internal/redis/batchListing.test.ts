import { assert } from "@effect/vitest"
import { Cause, Effect } from "effect"
import { RedisError } from "effect/persistence/Redis"
import { makeRedisServer } from "../../../src/internal/redis/redisServer.ts"
import { pageLimit, textLimit } from "../../../src/internal/store/batchProtocol.ts"
import { unwatchedCopy } from "../../../src/internal/store/protocol.ts"
import { range } from "../../support/helpers.ts"
import { scopedRedis } from "../../support/redis.ts"
import { describeWithRedis, liveTest, useRedis } from "../../support/redisSuite.ts"
import { newPrefix } from "../batch/tools.ts"
import { jobsIn, joiningDefined, pagesOf, requestOf } from "../engine/requests.ts"

describeWithRedis("the pages of a batch's jobs on Redis", () => {
  const server = useRedis()

  /** Yields a function that sends operations about one batch, and yields the last one's result. */
  const created = Effect.fnUntraced(function* (on = server, settings = {}) {
    const send = (...args) =>
      Effect.tryPromise({ try: () => on.command(...args), catch: (cause) => new RedisError({ cause }) })
    const store = yield* makeRedisServer({ send } as any, newPrefix())
    const ask = (...operations): Effect.Effect<any, any> =>
      Effect.map(
        store.send(requestOf("batch", operations, { expects: "batch" }), { ...unwatchedCopy, sentAt: Date.now() }),
        ({ results }: any) => results.at(-1)
      )
    yield* ask(joiningDefined({ idleMillis: 1_000_000, ...settings }))
    return ask
  })
  const succeeding = (keys, value) => keys.map((key) => ["finish", "none", key, "succeeded", undefined, value])
  const keysOf = (count) => range(count).map((index) => `job:${index}:é\0`)

  liveTest("have each job of a batch at rest once, and a limited number each", function* () {
    const [ask, keys] = [yield* created(), keysOf(2000)]
    const retrying = keys
      .slice(1200, 1300)
      .map((label) => ["finish", "", label, "retry", { label, cause: Cause.fail(1) }])
    yield* ask(["add", keys], ...succeeding(keys.slice(0, 1200), "[]"), ...retrying)
    const pages = yield* pagesOf(ask)
    const expected = keys.map((key, index) =>
      index < 1200 ? { key, state: "succeeded", value: "[]" } : { key, state: "open" }
    )
    assert.deepStrictEqual(jobsIn(pages), jobsIn([{ jobs: expected }]))
    for (const { jobs } of pages) assert.isBelow(jobs.length, 1.2 * pageLimit.jobs)
  })

  liveTest("leave out the open jobs that were added after the first of them", function* () {
    const ask = yield* created()
    const first = yield* ask(["add", keysOf(900)], ["jobs", ""])
    yield* ask(["add", keysOf(2000)])
    assert.lengthOf(jobsIn([first, ...(yield* pagesOf(ask, first.next))]), 900)
  })

  liveTest(
    "have an idle batch's jobs as failed after a removal that got no further than its first request",
    function* () {
      const ask = yield* created(server, { idleMillis: 1, retryOf: { instance: "old", number: 2 } })
      // A retry is not idle before the end of its copy, so the job is added in time.
      yield* ask(["add", ["a"]], ["endCopy"])
      yield* Effect.andThen(Effect.sleep(5), ask(["instance"]))
      assert.deepInclude(jobsIn(yield* pagesOf(ask))[0], { key: "a", state: "failed" })
    }
  )

  liveTest("are limited in bytes, for long keys and for large values", function* () {
    const ask = yield* created()
    const keys = range(900).map((index) => `${index}`.padEnd(1024, "k"))
    yield* ask(["add", keys], ...succeeding(keys.slice(0, 300), JSON.stringify("v".repeat(textLimit - 2))))
    const pages = yield* pagesOf(ask)
    assert.lengthOf(jobsIn(pages), 900)
    assert.isBelow(JSON.stringify(pages[0]).length, 1.1 * pageLimit.bytes)
    for (const page of pages) assert.isBelow(JSON.stringify(page).length, 4 * pageLimit.bytes)
  })

  liveTest("miss no job when Redis restarts between two of them, and so orders its hashes anew", function* () {
    const own = yield* scopedRedis()
    const [ask, keys] = [yield* created(own), keysOf(20_000)]
    for (let from = 0; from < keys.length; from += 2000) {
      const part = keys.slice(from, from + 2000)
      yield* ask(["add", part], ...succeeding(part, "1"))
    }
    const early = [yield* ask(["jobs", ""])]
    while (early.length < 10) early.push(yield* ask(["jobs", early.at(-1).next]))
    // With a chance of 1 in 600, a restart leaves the one key that is checked where it was. The client then counts the jobs.
    const listAfterRestart = Effect.gen(function* () {
      yield* Effect.promise(() => own.command("SAVE").then(own.restart))
      yield* Effect.eventually(Effect.delay(ask(["read"]), 10))
      const late = yield* pagesOf(ask, early.at(-1).next)
      return new Set(jobsIn([...early, ...late]).map(({ key }) => key)).size
    })
    const count = yield* Effect.repeat(listAfterRestart, { times: 2, until: (size) => size === keys.length })
    assert.strictEqual(count, keys.length)
  })
})
