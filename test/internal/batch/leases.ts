/** What a batch does on a store whose processes can die or stall apart from it, and which forgets in real time. */
import { assert, describe } from "@effect/vitest"
import { Cause, Effect } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { failedLabels, storeFailure } from "../../support/helpers.ts"
import type { startScript } from "../../support/processes.ts"
import {
  assertProgress,
  type Connect,
  consumer,
  failAttempt,
  filled,
  hold,
  inTime,
  labelsOf,
  last,
  sealed,
  stateOf,
  stepIs,
  succeed,
  testsOn,
  until
} from "./tools.ts"

/** Starts a script that runs `batchPeer(role, subject)` on a store with these options. */
export type StartPeer = (options: any, role: string, subject: string) => ReturnType<typeof startScript>

const topic = "imports"
const isGone = (name) => until(Effect.isFailure(Distributed.inspect(name)), Boolean)

export const batchLeases = (connect: Connect, startPeer: StartPeer) => {
  const test = testsOn(connect, { lease: 600 })

  /** Another process, once its work or its step is under way. */
  const holdingPeer = Effect.fnUntraced(function* (settings, role, subject) {
    const { child, printed } = startPeer({ ...settings, processName: "peer" }, role, subject)
    const says = (pattern) =>
      Effect.map(
        Effect.promise(() => printed(pattern)),
        ([text]) => text
      )
    yield* says(/holding/)
    return {
      signal: (signal) => Effect.sync(() => child.kill(signal)),
      finish: Effect.sync(() => child.stdin.write("\n")),
      result: says(/counted|skipped as \w+/)
    }
  })
  const nothingRuns = (batch) => until(batch.progress, ({ running }) => running === 0)

  describe("a batch and a process that dies or stalls", () => {
    test("a kill settles nothing, even on the last attempt, and the redelivery counts", function* ({ settings }) {
      const batch = yield* sealed(["a"])
      const peer = yield* holdingPeer(settings, "attempt", "batch")
      yield* Effect.all([peer.signal("SIGKILL"), nothingRuns(batch), assertProgress(batch, { failed: 0, queued: 1 })])
      yield* Effect.andThen(succeed(batch, "a"), batch.wait)
    })

    test("an attempt whose lease has expired runs on, and its result counts", function* ({ settings }) {
      const batch = yield* sealed(["a"])
      const peer = yield* holdingPeer(settings, "attempt", "batch")
      yield* Effect.all([
        peer.signal("SIGSTOP"),
        nothingRuns(batch),
        peer.signal("SIGCONT"),
        Effect.sleep(400),
        peer.finish
      ])
      assert.strictEqual(yield* peer.result, "counted")
      yield* batch.wait
    })

    test("an attempt whose lease has expired is still stopped when another succeeds", function* ({ settings }) {
      const batch = yield* sealed(["a", "b"])
      const peer = yield* holdingPeer(settings, "attempt", "batch")
      yield* Effect.all([
        peer.signal("SIGSTOP"),
        nothingRuns(batch),
        peer.signal("SIGCONT"),
        Effect.sleep(400),
        succeed(batch, "a")
      ])
      assert.strictEqual(yield* peer.result, "skipped as succeeded")
    })

    test("a failed last attempt settles its job when the other's process dies, with only a consumer to notice", function* ({
      settings
    }) {
      const batch = yield* Effect.scoped(sealed(["a"], { topic }))
      const peer = yield* holdingPeer(settings, "attempt", "batch")
      yield* Effect.andThen(failAttempt(batch, "a", last, "disk full"), peer.signal("SIGKILL"))
      const { failures, state } = yield* (yield* consumer(topic)).next
      assert.deepStrictEqual([state, labelsOf(failures)], ["failed", ["a"]])
      assert.include(Cause.pretty(failures[0].cause), "disk full")
    })

    test("a step runs again after its process is killed", function* ({ settings }) {
      yield* sealed([], { topic })
      const peer = yield* holdingPeer(settings, "step", topic)
      const { all } = yield* consumer(topic)
      yield* Effect.andThen(peer.signal("SIGKILL"), stepIs("batch", "done"))
      assert.lengthOf(all, 1)
    })

    test("a step whose lease has expired is due again, and its late success counts", function* ({ settings }) {
      yield* sealed([], { topic })
      const peer = yield* holdingPeer(settings, "step", topic)
      yield* Effect.all([peer.signal("SIGSTOP"), stepIs("batch", "due"), peer.signal("SIGCONT"), peer.finish])
      yield* stepIs("batch", "done")
    })
  })

  describe("a batch as time passes", { concurrent: true }, () => {
    test(
      "an attempt and a step keep their leases for as long as they run",
      function* ({ there }) {
        const batch = yield* sealed(["a"])
        yield* Effect.all([hold(batch, "a"), sealed([], { topic }, "ended")])
        const first = yield* consumer(topic, () => Effect.never)
        yield* first.next
        const second = yield* there(consumer(topic))
        yield* Effect.sleep(3500)
        yield* assertProgress(batch, { running: 1 })
        assert.deepStrictEqual([first.all.length, second.all.length], [1, 0])
      },
      { lease: 3000 }
    )

    test("a failing step is retried no sooner than its backoff, which doubles", function* () {
      const times: Array<number> = []
      yield* consumer(topic, () => (times.push(Date.now()) < 4 ? Effect.fail("no") : Effect.void))
      yield* Effect.andThen(sealed([], { topic }), stepIs("batch", "done"))
      for (const index of [0, 1, 2]) assert.isAtLeast(times[index + 1] - times[index], 200 * 2 ** index - 2)
    })

    test(
      "a batch that has ended is kept for the retention, and its name is then new",
      function* () {
        const batch = yield* sealed(["a"])
        yield* Effect.all([succeed(batch, "a"), isGone("batch"), storeFailure("Missing", batch.progress)])
        assert.deepStrictEqual(yield* (yield* Batch.open("batch")).add(["a"]), ["a"])
      },
      { retention: 300 }
    )

    test(
      "a batch outlives the retention while it is open or its step has not succeeded",
      function* () {
        yield* Effect.scoped(
          Effect.all([filled(["a"], {}, "open"), sealed([], { topic }, "due"), sealed([], {}, "ended")])
        )
        yield* Effect.andThen(isGone("ended"), Effect.sleep(300))
        yield* Effect.all([consumer(topic), isGone("due")])
        assert.strictEqual(yield* stateOf(yield* Batch.open("open", { create: false })), "waiting")
      },
      { retention: 300 }
    )

    test(
      "an abandoned batch's step runs although nobody looked for longer than the retention",
      function* () {
        yield* Effect.andThen(Effect.scoped(Batch.open("batch", { topic, idleLimit: 100 })), Effect.sleep(1000))
        assert.strictEqual((yield* (yield* consumer(topic)).next).state, "failed")
      },
      { retention: 200, lease: 200 }
    )

    test(
      "an abandoned batch without a topic is forgotten",
      function* () {
        const batch = yield* inTime(function* (idleLimit, name) {
          return yield* filled(["a"], { idleLimit }, name)
        })
        assert.deepStrictEqual(yield* failedLabels(batch.wait), ["a"])
        yield* isGone(batch.name)
      },
      { retention: 1000 }
    )
  })
}
