/** What both stores share beyond the primitives' own behaviour. `connect` yields two stores on the same state. */
import { assert, it } from "@effect/vitest"
import { Cause, Effect, Fiber, Option, Stream } from "effect"
import { CountdownLatch, Monitor } from "effect-barriers"
import * as Distributed from "effect-barriers/Distributed"
import {
  assertBlocked,
  assertInterrupted,
  defectOf,
  eventually,
  failedLabels,
  failOne,
  failsWith,
  park,
  pendingLabels,
  reasonOf,
  storeFailure,
  withLogs
} from "../../support/helpers.ts"
import { uniqueName } from "../../support/redis.ts"
import { tokens } from "./tokens.ts"

export const storeBehaviour = (connect) => {
  const test = (title, body) =>
    it.effect(title, () =>
      Effect.flatMap(connect, (stores: any) => {
        const [here, there] = stores.map((store) => Effect.provideService(Distributed.Store, store))
        const claim = (token) => there(Effect.map(Distributed.claim(token), Option.getOrUndefined))
        return withLogs((logs) =>
          Effect.scoped(here(Effect.gen(() => body({ name: uniqueName(), there, claim, logs }))))
        )
      })
    )

  tokens(test)

  test("a joiner shares the state, and closing its scope ends nothing", function* ({ name, there }) {
    const latch = yield* Distributed.countdownLatch(name, 2)
    const waiter = yield* park(latch)
    const countDownThere = there(
      Effect.scoped(Effect.flatMap(Distributed.countdownLatch(name, 2), (one) => one.countDown))
    )
    yield* Effect.all([countDownThere, assertBlocked(latch, waiter), countDownThere, Fiber.join(waiter)])
  })

  test("a waiter that joins just after completion gets the outcome", function* ({ name, there }) {
    const latch = yield* Distributed.countdownLatch(name, 1)
    yield* Effect.exit(latch.track(Effect.fail("no"), { label: "a" }))
    assert.deepStrictEqual(yield* failedLabels((yield* there(Distributed.countdownLatch(name, 1))).wait), ["a"])
  })

  test("another kind, size or policy is a mismatch, and a policy that is left out is adopted", function* ({
    name,
    there
  }) {
    yield* Distributed.countdownLatch(name, 2, { onFailure: "failFast" })
    for (const [join, message] of [
      [Distributed.countdownEvent(name, 2), "kind CountdownLatch, not CountdownEvent"],
      [Distributed.countdownLatch(name, 3), "size 2, not 3"],
      [Distributed.countdownLatch(name, 2, { onFailure: "ignore" }), "onFailure failFast, not ignore"]
    ] as const) {
      assert.include((yield* storeFailure("Mismatch", there(join))).message, message)
    }
    const latch = yield* there(Distributed.countdownLatch(name, 2))
    yield* Effect.andThen(Effect.exit(latch.track(Effect.fail("no"))), failedLabels(latch.wait))
  })

  test("a bad name, key or token is refused", function* ({ name }) {
    const latch = yield* Distributed.countdownLatch(name, 1)
    for (const bad of ["", "x".repeat(257), "\ud800", 7 as any]) {
      for (const use of [
        Distributed.waitGroup,
        Distributed.inspect,
        Distributed.remove,
        latch.countDownOnce,
        Distributed.claim
      ]) {
        yield* storeFailure("InvalidInput", use(bad))
      }
    }
    yield* storeFailure("InvalidInput", Distributed.claim(`eb1:%ff:${"0".repeat(24)}:${"0".repeat(24)}.1`))
    yield* storeFailure("UnsupportedFormat", Distributed.claim("eb2:anything"))
    yield* Distributed.waitGroup(name.padEnd(256, "é"))
  })

  test("misuse is a defect that says what is wrong", function* ({ name }) {
    const latch: any = yield* Distributed.countdownLatch(name, 1)
    const local = yield* CountdownLatch.makeUnsafe(1).reserve()
    assert.throws(latch.countDownUnsafe, TypeError, /Unsafe members need fibers or threads/)
    assert.throws((yield* latch.reserve()).checkInUnsafe, TypeError)
    assert.match((yield* defectOf(Distributed.token(local))).message, /primitive from Distributed/)
    assert.match((yield* defectOf(Distributed.barrier("b", 2, { action: Effect.void } as any))).message, /needs fibers/)
    assert.strictEqual(yield* latch.count, 1)
  })

  test("countDownOnce counts each key once, from anywhere", function* ({ name, there }) {
    const [latch, other] = [
      yield* Distributed.countdownLatch(name, 2),
      yield* there(Distributed.countdownLatch(name, 2))
    ]
    const results = yield* Effect.all([
      latch.countDownOnce("a"),
      other.countDownOnce("a"),
      latch.count,
      other.countDownOnce("b"),
      latch.countDownOnce("c")
    ])
    assert.deepStrictEqual(results, [true, false, 1, true, false])
  })

  test("cancel, a drain and progress reach another handle", function* ({ name, there }) {
    const [barrier, other] = [yield* Distributed.shutdownBarrier(name), yield* there(Distributed.shutdownBarrier(name))]
    const seen: Array<number> = []
    const watching = yield* Effect.forkChild(
      Stream.runForEach(Monitor.changes(other), (one: any) => Effect.sync(() => seen.push(one.remaining)))
    )
    const fork = yield* other.background(Effect.never)
    yield* Effect.andThen(
      barrier.spawn,
      eventually(Effect.void, () => seen.at(-1) === 3)
    )
    const drain = yield* park(barrier, barrier.drain({ grace: 1000 }))
    yield* Effect.all([
      other.draining,
      barrier.cancel(),
      assertInterrupted(fork),
      Fiber.join(watching),
      Fiber.await(drain)
    ])
  })

  test("a party that restarts during generation 3 learns the generation from the store", function* ({ name, there }) {
    const barrier = yield* Distributed.barrier(name, 2)
    const newcomer = there(Effect.scoped(Effect.flatMap(Distributed.barrier(name, 2), (one) => one.wait)))
    for (const generation of [0, 1, 2, 3]) {
      const [passage] = yield* Effect.all([newcomer, barrier.wait], { concurrency: 2 })
      assert.strictEqual((passage as any).generation, generation)
    }
  })

  test("inspect shows the kind, the state, who is missing and what failed", function* ({ name, there }) {
    yield* storeFailure("Missing", Distributed.inspect(name))
    const latch = yield* Distributed.countdownLatch(name, 3)
    yield* Effect.all([latch.reserve({ label: "slow" }), Effect.exit(latch.track(Effect.fail("no"), { label: "bad" }))])
    const { failures, pending, ...rest } = yield* there(Distributed.inspect(name))
    assert.deepStrictEqual(rest, {
      name,
      kind: "CountdownLatch",
      size: 3,
      state: "waiting",
      remaining: 2,
      generation: 0
    })
    assert.deepStrictEqual(
      [...pending, ...failures].map(({ label }) => label),
      ["slow", "bad"]
    )
  })

  test("remove fails waits and work with Missing, also once the name is in use again", function* ({
    claim,
    name,
    there
  }) {
    const latch = yield* Distributed.countdownLatch(name, 2)
    const token = yield* Distributed.token(yield* latch.reserve())
    const fork = yield* latch.fork(Effect.never)
    const waiter = yield* park(latch)
    assert.deepStrictEqual(yield* there(Effect.all([Distributed.remove(name), Distributed.remove(name)])), [
      true,
      false
    ])
    const successor = yield* there(Distributed.countdownLatch(name, 1))
    for (const old of [
      Fiber.join(waiter),
      Fiber.join(fork),
      latch.countDown,
      latch.wait,
      latch.snapshot,
      claim(token)
    ]) {
      yield* storeFailure("Missing", old)
    }
    assert.strictEqual(yield* successor.count, 1)
  })

  test("names and labels stay text, and similar names do not collide", function* ({ name }) {
    const odd = [
      "a",
      "{a}",
      "a}:state",
      "a:b",
      "a%3Ab",
      "a b",
      "名前 🙂",
      "'); redis.call('FLUSHALL') --",
      '"]]\\\n\u0000'
    ]
    const latches = yield* Effect.forEach(odd, (suffix, index) =>
      Distributed.countdownLatch(name + suffix, 10 ** 15 + index)
    )
    for (const [index, latch] of latches.entries()) {
      const checkpoint = Option.getOrThrow(
        yield* Distributed.claim(yield* Distributed.token(yield* latch.reserve({ label: odd[index] })))
      )
      assert.deepStrictEqual([checkpoint.label, yield* pendingLabels(latch)], [odd[index], [odd[index]]])
      yield* checkpoint.fail(Cause.fail(odd[index]))
      assert.strictEqual(yield* latch.count, 10 ** 15 + index - 1)
      const waiter = yield* park(latch)
      yield* latch.arrive(Number.MAX_SAFE_INTEGER)
      assert.strictEqual((yield* reasonOf("CheckpointFailed", Fiber.join(waiter))).failures[0].label, odd[index])
    }
  })

  test("a coordinator that restarts and waits again gets the group's failure again", function* ({ name, there }) {
    const group = yield* Distributed.waitGroup(name)
    yield* failOne(group, "job")
    const coordinator = there(Effect.scoped(Effect.flatMap(Distributed.waitGroup(name), (one) => one.wait)))
    for (let run = 0; run < 3; run++) assert.deepStrictEqual(yield* failedLabels(coordinator), ["job"])
  })

  test("inspect shows a group's failure after it was reported, until work is added", function* ({ name, there }) {
    const group = yield* Distributed.waitGroup(name)
    const look = Effect.map(there(Distributed.inspect(name)), ({ failures, state }: any) => [state, failures.length])
    yield* Effect.all([failOne(group, "job"), failedLabels(group.wait), group.count])
    assert.deepStrictEqual(yield* look, ["failed", 1])
    yield* group.track(Effect.void)
    assert.deepStrictEqual(yield* look, ["released", 0])
  })

  test("onLeave is a policy that must match, and is adopted if left out", function* ({ name, there }) {
    const barrier = yield* Distributed.barrier(name, 2, { onLeave: "break" })
    const { message } = yield* storeFailure("Mismatch", there(Distributed.barrier(name, 2, { onLeave: "continue" })))
    assert.include(message, "onLeave break, not continue")
    const other = yield* there(Distributed.barrier(name, 2))
    yield* other.track(Effect.void, { label: "early" })
    for (const one of [other, barrier]) assert.strictEqual((yield* reasonOf("Broken", one.wait)).label, "early")

    yield* Distributed.barrier(`${name} 2`, 2)
    yield* storeFailure("Mismatch", there(Distributed.barrier(`${name} 2`, 2, { onLeave: "break" })))
  })

  test("whileDraining is a policy that must match, and is adopted if left out", function* ({ name, there }) {
    const barrier = yield* Distributed.shutdownBarrier(name, { whileDraining: "refuse" })
    const joining = Distributed.shutdownBarrier(name, { whileDraining: "accept" })
    assert.include((yield* storeFailure("Mismatch", there(joining))).message, "whileDraining refuse, not accept")
    const other = yield* there(Distributed.shutdownBarrier(name))
    yield* Effect.andThen(barrier.spawn, park(barrier, barrier.drain({ grace: "1 hour" })))
    yield* failsWith("AlreadyShutdown", other.spawn)

    yield* Distributed.shutdownBarrier(`${name} 2`)
    yield* storeFailure("Mismatch", there(Distributed.shutdownBarrier(`${name} 2`, { whileDraining: "refuse" })))
  })

  test("a barrier's pending leaves out a member that waits in another process", function* ({ name, there }) {
    const [barrier, other] = [yield* Distributed.barrier(name, 3), yield* there(Distributed.barrier(name, 3))]
    yield* other.fork(Effect.never, { label: "stuck" })
    yield* park(other, other.track(other.wait, { label: "waiting" }))
    assert.deepStrictEqual(yield* pendingLabels(barrier), ["stuck"])
    assert.deepStrictEqual(yield* pendingLabels({ snapshot: Distributed.inspect(name) }), ["stuck"])
  })

  test("a constructor with bad options creates nothing", function* ({ name }) {
    for (const options of ["failFast", { onFailure: "stop" }] as Array<any>) {
      yield* defectOf(Distributed.waitGroup(name, options))
    }
    yield* defectOf(Distributed.barrier(name, 2, { onLeave: "stop" as any }))
    yield* storeFailure("Missing", Distributed.inspect(name))
  })
}
