/** What leases and retention do on every store whose processes can die or stall apart from it. */
import { assert } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { failedLabels, failsWith, heldWork, park, reasonOf, storeFailure } from "../../support/helpers.ts"
import { soon } from "../../support/redisSuite.ts"

/** `test` gives each body a `name`, a `peer` of `peerJobs`, a `proxy` that can go down, `directly` and the stored `keys`. */
export const leaseBehaviour = (test) => {
  const short = { lease: 1500 }
  const party = (parties, rounds = 1) => JSON.stringify({ parties, rounds })

  test("a killed process's checkpoint fails under its label", short, function* ({ name, peer }) {
    const holder = peer("hold")
    const latch = yield* Distributed.countdownLatch(name, 1)
    yield* holder.says(/holding/)
    const waiter = yield* park(latch)
    yield* holder.signal("SIGKILL")
    assert.match(
      (yield* reasonOf("CheckpointFailed", Fiber.join(waiter))).message,
      /"resize 7".*lease expired: process \d+ died/
    )
  })

  test(
    "all of a killed process's 1,000 checkpoints fail, a bounded number in each call",
    { ...short, processName: "pod-7" },
    function* ({ name, peer }) {
      const holder = peer("holdMany", "1000")
      const group = yield* Distributed.waitGroup(name)
      yield* Effect.andThen(holder.says(/holding/), holder.signal("SIGKILL"))
      assert.strictEqual(yield* soon(group.count, (count) => count < 1000), 900)
      const { message, total } = yield* reasonOf("CheckpointFailed", group.wait)
      assert.deepStrictEqual([total, message.includes("pod-7 died")], [1000, true])
    }
  )

  test("a stalled holder is told when it wakes, and its work stops", short, function* ({ name, peer }) {
    const holder = peer("hold")
    yield* Effect.andThen(holder.says(/holding/), holder.signal("SIGSTOP"))
    yield* Effect.andThen(failedLabels((yield* Distributed.countdownLatch(name, 1)).wait), holder.signal("SIGCONT"))
    assert.deepStrictEqual(yield* holder.lines, ["holding", "LeaseLost"])
  })

  test(
    "track, fork and use stop when their process is cut off for longer than the lease",
    short,
    function* ({ directly, name, proxy }) {
      const group = yield* Distributed.waitGroup(name)
      let stopped = 0
      const work = Effect.ensuring(
        Effect.never,
        Effect.sync(() => stopped++)
      )
      const fibers = [
        yield* Effect.forkChild(group.track(work, { label: "track" })),
        yield* group.fork(work, { label: "fork" }),
        yield* Effect.forkChild((yield* group.reserve({ label: "use" })).use(work))
      ]
      yield* soon(group.count, (count) => count === 3)
      proxy.goDown()
      yield* soon(Effect.void, () => stopped === 3)
      assert.sameMembers(yield* failedLabels((yield* directly(Distributed.waitGroup(name))).wait), [
        "track",
        "fork",
        "use"
      ])
      proxy.isDown = false
      for (const fiber of fibers) yield* storeFailure("LeaseLost", Fiber.join(fiber))
      yield* Effect.andThen(group.track(Effect.void), group.wait)
    }
  )

  test(
    "held work, tokens and bare counts outlast the lease and the retention",
    { lease: 1000, retention: 1000 },
    function* ({ directly, name }) {
      const work = heldWork()
      const [fork, token] = yield* Effect.scoped(
        Effect.gen(function* () {
          const barrier = yield* Distributed.shutdownBarrier(name)
          return [yield* barrier.background(work.run), yield* Distributed.token(yield* barrier.reserve())] as const
        })
      )
      const idle = yield* Distributed.waitGroup("idle")
      yield* Effect.all([idle.increment, Effect.sleep(3000), work.finish, Fiber.join(fork)])
      assert.deepInclude(yield* directly(Distributed.inspect(name)), { state: "waiting", remaining: 2, failures: [] })
      assert.deepStrictEqual([(yield* Distributed.claim(token))._tag, yield* idle.count], ["Some", 1])
    }
  )

  test(
    "no keys remain after finishing, abandoning or signalling late",
    { lease: 1000, retention: 1000 },
    function* ({ keys }) {
      const finished = yield* Distributed.countdownLatch("finished", 2)
      const waiter = yield* park(finished)
      yield* Effect.all([
        finished.countDownOnce("a"),
        Effect.exit(finished.track(Effect.fail("no"))),
        Fiber.await(waiter)
      ])
      yield* Effect.scoped(
        Effect.gen(function* () {
          yield* Distributed.token(yield* (yield* Distributed.waitGroup("abandoned")).reserve())
          yield* Effect.exit((yield* Distributed.barrier("barrier", 2)).waitFor(0))
          yield* (yield* Distributed.poolBarrier("pool", 1)).activate
        })
      )
      assert.isNotEmpty(yield* keys)
      const nudge = Effect.all([Effect.exit(finished.countDown), Effect.exit(Distributed.inspect("abandoned"))])
      yield* soon(Effect.andThen(nudge, keys), (found) => found.length === 0)
      yield* storeFailure("Missing", finished.countDown)
      assert.deepStrictEqual(yield* keys, [])
    }
  )

  test(
    "a killed coordinator's round is cancelled, and the barrier can be activated again",
    short,
    function* ({ name, peer }) {
      const coordinator = peer("round")
      const pool = yield* Distributed.poolBarrier(name, 1)
      yield* Effect.all([
        coordinator.says(/holding/),
        failsWith("AlreadyActive", pool.activate),
        coordinator.signal("SIGKILL")
      ])
      yield* soon(Distributed.inspect(name), ({ state }) => state === "cancelled")
      assert.deepInclude(yield* (yield* pool.activate).snapshot, { state: "waiting", remaining: 1, pending: [] })
    }
  )

  test(
    "a stalled party is withdrawn, and does not claim the generation that passed without it",
    short,
    function* ({ name, peer }) {
      const barrier = yield* Distributed.barrier(name, 2)
      const stalled = peer("party", party(2))
      yield* Effect.all([
        stalled.says(/parked/),
        stalled.signal("SIGSTOP"),
        soon(barrier.snapshot, ({ remaining }) => remaining === 2)
      ])
      yield* Effect.all([park(barrier), barrier.wait, stalled.signal("SIGCONT")])
      assert.deepStrictEqual(yield* stalled.lines, ["LeaseLost"])
    }
  )

  test("a party that stalls after its generation tripped still passes", short, function* ({ name, peer }) {
    const barrier = yield* Distributed.barrier(name, 2)
    const stalled = peer("party", party(2))
    yield* Effect.all([
      stalled.says(/parked/),
      stalled.signal("SIGSTOP"),
      barrier.wait,
      Effect.sleep(2000),
      barrier.snapshot
    ])
    yield* stalled.signal("SIGCONT")
    assert.deepStrictEqual(yield* stalled.lines, ['{"isLeader":false,"generation":0}'])
  })

  test('a killed party breaks a barrier with onInterrupt "break"', short, function* ({ name, peer }) {
    const barrier = yield* Distributed.barrier(name, 3, { onInterrupt: "break" })
    const doomed = peer("party", party(3))
    yield* Effect.all([doomed.says(/parked/), doomed.signal("SIGKILL"), reasonOf("Broken", barrier.wait)])
  })

  test("a process that restarts during generation 3 learns it from the store", {}, function* ({ name, peer }) {
    const barrier = yield* Distributed.barrier(name, 2)
    const first = peer("party", party(2, 3))
    yield* Effect.andThen(Effect.replicateEffect(barrier.wait, 3), first.lines)
    const second = peer("party", party(2))
    yield* barrier.wait
    assert.strictEqual(JSON.parse((yield* second.lines)[0]).generation, 3)
  })

  test(
    "a job delivered to two processes, and again later, completes once and counts once",
    {},
    function* ({ name, peer }) {
      const latch = yield* Distributed.countdownLatch(name, 3)
      const token = yield* Distributed.token(yield* latch.reserve())
      const together = yield* Effect.forEach([peer("deliver", token), peer("deliver", token)], ({ lines }) => lines)
      const results = [...together, yield* peer("deliver", token).lines].map(([line]) => JSON.parse(line))
      const times = (field) => results.filter((result) => result[field]).length
      assert.deepStrictEqual([times("completed"), times("counted"), yield* latch.count], [1, 1, 1])
    }
  )
}
