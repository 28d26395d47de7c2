import { assert, it } from "@effect/vitest"
import { Effect, Latch } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { bundled, startScript } from "../support/processes.ts"
import { scopedRedis, storeAt } from "../support/redis.ts"
import { describeWithRedis, liveTest } from "../support/redisSuite.ts"

const status = (url, ...args) =>
  startScript(bundled("status"), args, {
    REDIS_URL: url,
    DATABASE_URL: url ? "" : ":memory:"
  }).exited

/** A test with a server of its own. The body gets a function that runs the command. */
const statusTest = (title, processName, body) =>
  liveTest(title, function* () {
    const { url } = yield* scopedRedis()
    const run = (...args) => Effect.promise(() => status(url, ...args))
    yield* Effect.provide(Effect.scoped(Effect.gen(() => body(run))), storeAt(url, { processName }))
  })

/** A batch with one job in each state. */
const busyBatch = Effect.fnUntraced(function* (name, suffix = "") {
  const batch = yield* Batch.open(name, { topic: "imports" })
  const keys = yield* batch.add(["good", "bad", "flaky", "slow", "later"].map((key) => key + suffix))
  const attempt = (index, work, lastAttempt) =>
    Effect.exit(Batch.run({ batch: name, key: keys[index] }, work, { lastAttempt }))
  yield* attempt(0, Effect.void, false)
  yield* attempt(1, Effect.fail(new Error(`no such file${suffix}`)), true)
  yield* attempt(2, Effect.fail(new Error(`timed out${suffix}`)), false)
  const started = yield* Latch.make()
  yield* Effect.forkScoped(attempt(3, Effect.andThen(started.open, Effect.never), false))
  yield* started.await
})

const heading = "BATCH   STATE     TOTAL  SUCCEEDED  FAILED  RUNNING  QUEUED  SEALED  STEP"

it("says that an empty store has no batches", async () => {
  assert.deepStrictEqual(await status(""), { code: 0, stdout: "No batches on SQLite\n", stderr: "" })
})

describeWithRedis("the status command", () => {
  statusTest("lists batches and nothing else, and narrows the list", "web-1", function* (run) {
    yield* busyBatch("import")
    yield* (yield* Batch.open("empty")).seal
    yield* Distributed.waitGroup("group")
    const empty = "empty   released  0      0          0       0        0       yes     none"
    const busy = "import  waiting   5      1          1       1        2       no      waiting"
    assert.strictEqual((yield* run()).stdout, `${heading}\n${empty}\n${busy}\n`)
    assert.match((yield* run("--state", "released")).stdout, /^BATCH.*\nempty .*\n$/)
    assert.strictEqual((yield* run("--idle", "3600")).stdout, "No batches on Redis\n")
  })

  statusTest("shows one batch's running, failing and failed jobs", "web-1", function* (run) {
    yield* busyBatch("import")
    const [, ...sections] = (yield* run("import")).stdout
      .replace(/for \d+ s/, "for N s")
      .trim()
      .split("\n\n")
    assert.deepStrictEqual(sections, [
      "Running\n  slow  web-1  for N s",
      "Failing, to be tried again\n  flaky  Error: timed out",
      "Failed\n  bad  Error: no such file"
    ])
  })

  const controls = "\u001b[2J\u009b\r\u202e\u2028\u0007\nforged"
  statusTest("escapes names, keys, errors and process names", `web${controls}`, function* (run) {
    yield* busyBatch(`import${controls}`, controls)
    for (const args of [[], [`import${controls}`], [`absent${controls}`]]) {
      const { stderr, stdout } = yield* run(...args)
      assert.include(stdout + stderr, "\\u001b[2J\\u009b")
      assert.notMatch(stdout + stderr, /[^\n -~]|^forged/m)
    }
  })

  statusTest("fails in one line for a name that is absent or no batch", "web-1", function* (run) {
    yield* Distributed.waitGroup("group")
    assert.deepStrictEqual(yield* run("group"), { code: 1, stdout: "", stderr: "That is a WaitGroup, not a batch\n" })
    const { code, stderr } = yield* run("absent")
    assert.match(stderr, /^.*"absent".*\n$/)
    assert.strictEqual(code, 1)
  })
})
