/** `token` and `claim`, on every store. */
import { assert } from "@effect/vitest"
import { Cause, Effect, Exit, Fiber, Option, Queue, Scope } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { TestClock } from "effect/testing"
import {
  assertBlocked,
  assertNoLogs,
  assertOneWarning,
  catchUp,
  defectOf,
  eventually,
  failedLabels,
  failsWith,
  heldWork,
  park,
  pass,
  pendingLabels,
  reasonOf,
  storeFailure
} from "../../support/helpers.ts"

export const tokens = (test) => {
  test("a token keeps a checkpoint open without its scope, and it counts once however often it is delivered", function* ({
    claim,
    name
  }) {
    const group = yield* Distributed.waitGroup(name)
    yield* group.increment
    const token = yield* Effect.scoped(Effect.flatMap(group.checkpoint({ label: "job" }), Distributed.token))
    assert.deepStrictEqual(yield* pendingLabels(group), ["job"])
    const checkpoint = yield* claim(token)
    assert.deepStrictEqual([checkpoint.label, yield* checkpoint.use(Effect.succeed(1))], ["job", 1])
    assert.deepStrictEqual([yield* claim(token), yield* group.count], [undefined, 1])
  })

  test("a later claim takes over, and stops the earlier one's work", function* ({ claim, name }) {
    const latch = yield* Distributed.countdownLatch(name, 2)
    const token = yield* Distributed.token(yield* latch.reserve())
    const work = heldWork()
    const first = Option.getOrThrow(yield* Distributed.claim(token))
    const running = yield* Effect.forkChild(first.use(work.run))
    yield* work.started
    const [second, third] = [yield* claim(token), yield* claim(token)]
    yield* storeFailure("LeaseLost", Fiber.join(running))
    yield* storeFailure("LeaseLost", second.use(Effect.void))
    assert.deepStrictEqual(yield* Effect.all([latch.count, third.checkIn, first.checkIn, latch.count]), [
      2,
      true,
      false,
      1
    ])
    yield* Effect.andThen(latch.countDown, latch.wait)
  })

  test("the producer can settle a token's checkpoint until someone claims it", function* ({ claim, name }) {
    const latch = yield* Distributed.countdownLatch(name, 3)
    const [unsent, kept, claimed] = yield* Effect.forEach(["unsent", "kept", "claimed"], (label) =>
      latch.reserve({ label })
    )
    const tokens = yield* Effect.forEach([unsent, kept, claimed], Distributed.token)
    const consumer = yield* claim(tokens[2])
    assert.deepStrictEqual(yield* Effect.all([unsent.fail(Cause.fail("no")), claimed.checkIn]), [true, false])
    yield* Effect.all([kept.use(Effect.void), consumer.checkIn])
    assert.deepStrictEqual(
      [yield* failedLabels(latch.wait), yield* claim(tokens[0]), yield* claim(tokens[1])],
      [["unsent"], undefined, undefined]
    )
  })

  test("a use around making a token leaves the checkpoint open, unless queueing fails", function* ({ claim, name }) {
    const latch = yield* Distributed.countdownLatch(name, 2)
    const [sent, unsent] = [yield* latch.reserve(), yield* latch.reserve({ label: "unsent" })]
    const consumer = yield* sent.use(Effect.flatMap(Distributed.token(sent), claim))
    yield* Effect.exit(unsent.use(Effect.andThen(Distributed.token(unsent), Effect.fail("queue is full"))))
    yield* storeFailure("LeaseLost", sent.use(Effect.die("the consumer has it")))
    assert.deepStrictEqual(yield* Effect.all([latch.count, (consumer as any).checkIn, failedLabels(latch.wait)]), [
      1,
      true,
      ["unsent"]
    ])
  })

  test("a token that nobody claims in time fails its checkpoint, and one that was claimed does not", function* ({
    claim,
    name
  }) {
    const latch = yield* Distributed.countdownLatch(name, 2)
    const tokenFor = (label, claimWithin) =>
      Effect.flatMap(latch.reserve({ label }), (one) => Distributed.token(one, { claimWithin }))
    const claimed = yield* claim(yield* tokenFor("claimed", 1500))
    const lost = yield* tokenFor("lost", 1500)
    yield* Effect.andThen(
      TestClock.adjust(1500),
      eventually(latch.count, (count) => count === 1)
    )
    assert.deepStrictEqual([yield* claim(lost), yield* claimed.checkIn], [undefined, true])
    assert.match(
      (yield* reasonOf("CheckpointFailed", latch.wait)).message,
      /^1 checkpoint failed.*"lost".*Nobody claimed/s
    )
    assert.instanceOf(yield* defectOf(tokenFor("bad", 0)), RangeError)
  })

  test("a claimed checkpoint fails when the claiming fiber dies before using it", function* ({ claim, name }) {
    const latch = yield* Distributed.countdownLatch(name, 1)
    const token = yield* Distributed.token(yield* latch.reserve({ label: "job" }))
    yield* Effect.forkChild(Effect.andThen(claim(token), Effect.die("no")))
    assert.deepStrictEqual(yield* failedLabels(latch.wait), ["job"])
  })

  test("a pool has one round between all its handles, and an earlier round's token claims nothing", function* ({
    claim,
    name,
    there
  }) {
    const [pool, other] = [yield* Distributed.poolBarrier(name, 1), yield* there(Distributed.poolBarrier(name, 1))]
    const scope = yield* Scope.make()
    const first = yield* Scope.provide(pool.activate, scope)
    const straggler = yield* Distributed.token(yield* first.reserve())
    yield* Effect.andThen(failsWith("AlreadyActive", other.activate), Scope.close(scope, Exit.fail("no")))

    const round = yield* other.activate
    const token = yield* Distributed.token(yield* round.reserve())
    const waiter = yield* park(round)
    assert.isUndefined(yield* claim(straggler))
    yield* Effect.andThen(Option.getOrThrow(yield* Distributed.claim(token)).checkIn, Fiber.join(waiter))
  })

  test("a refusing drain takes work from a claimed token's job", function* ({ claim, name, there }) {
    const barrier = yield* Distributed.shutdownBarrier(name, { whileDraining: "refuse" })
    const other = yield* there(Distributed.shutdownBarrier(name))
    const token = yield* Effect.flatMap(barrier.reserve(), Distributed.token)
    const drain = yield* park(barrier, barrier.drain({ grace: "1 hour" }))
    const claimed = yield* claim(token)
    yield* failsWith("AlreadyShutdown", other.track(Effect.void))
    yield* claimed.use(Effect.all([other.track(Effect.void), other.spawn, other.done]))
    assert.deepStrictEqual(yield* Fiber.join(drain), { abandoned: [] })
  })

  test("a refusing drain takes work from a token's producer until the consumer has settled it", function* ({
    claim,
    name
  }) {
    const barrier = yield* Distributed.shutdownBarrier(name, { whileDraining: "refuse" })
    const checkpoint = yield* barrier.reserve()
    yield* Effect.andThen(barrier.spawn, park(barrier, barrier.drain({ grace: "1 hour" })))
    const handOver = Effect.fnUntraced(function* (one) {
      const token = yield* Distributed.token(one)
      yield* Effect.all([barrier.track(Effect.void), barrier.spawn])
      yield* (yield* claim(token)).checkIn
    })
    yield* checkpoint.use(
      Effect.gen(function* () {
        // The outer checkpoint still makes this a job.
        const inner = yield* barrier.reserve()
        yield* inner.use(Effect.andThen(handOver(inner), barrier.spawn))
        yield* handOver(checkpoint)
        for (const late of [barrier.track(Effect.void), barrier.spawn]) yield* failsWith("AlreadyShutdown", late)
      })
    )
  })

  test("a use after making the token keeps its result, and warns of the right order", function* ({ logs, name }) {
    const latch = yield* Distributed.countdownLatch(name, 1)
    const checkpoint = yield* latch.reserve({ label: "job" })
    yield* Distributed.token(checkpoint)
    assert.strictEqual(yield* checkpoint.use(Effect.succeed("queued")), "queued")
    yield* Effect.andThen(latch.wait, assertOneWarning(latch, logs, '"job"', "use", "token"))
  })

  test("a use around making the token, and the consumer's use, log nothing", function* ({ claim, logs, name }) {
    const latch = yield* Distributed.countdownLatch(name, 1)
    const checkpoint = yield* latch.reserve()
    const consumer = yield* claim(yield* checkpoint.use(Distributed.token(checkpoint)))
    yield* Effect.all([consumer.use(Effect.void), latch.wait, assertNoLogs(latch, logs)])
  })

  /** A latch of one, whose token a short-lived fiber has claimed and passed to `handle`. */
  const handled = Effect.fnUntraced(function* ({ claim, name }, handle) {
    const latch = yield* Distributed.countdownLatch(name, 1)
    const token = yield* Distributed.token(yield* latch.reserve({ label: "job" }))
    yield* Fiber.join(yield* Effect.forkChild(Effect.flatMap(claim(token), handle)))
    return latch
  })

  for (const [how, handle] of Object.entries({
    "forks its use and returns": (checkpoint) => Effect.forkChild(checkpoint.use(Effect.never)),
    "forks its use into a scope that closes": (checkpoint) =>
      Effect.scoped(Effect.forkScoped(checkpoint.use(Effect.never))),
    "forks its use and interrupts it": (checkpoint) =>
      Effect.flatMap(Effect.forkChild(checkpoint.use(Effect.never)), Fiber.interrupt)
  })) {
    test(`a claimed checkpoint fails when the claimer ${how}`, function* (tools) {
      assert.deepStrictEqual(yield* failedLabels((yield* handled(tools, handle)).wait), ["job"])
    })
  }

  test("a claimed checkpoint lives on in a detached fork", function* (tools) {
    const work = heldWork()
    const latch = yield* handled(tools, (checkpoint) => Effect.forkDetach(checkpoint.use(work.run)))
    const waiter = yield* park(latch)
    yield* Effect.all([work.started, assertBlocked(latch, waiter), work.finish, Fiber.join(waiter)])
  })

  for (const [item, pack, run] of [
    ["the checkpoint", (checkpoint) => checkpoint, (checkpoint) => checkpoint.use(Effect.void)],
    ["its use", (checkpoint) => checkpoint.use(Effect.void), (job) => job]
  ] as const) {
    test(`a claimer can offer ${item} to a queue that runs it much later`, function* (tools) {
      const queue = yield* Queue.unbounded()
      const latch = yield* handled(tools, (checkpoint) => Queue.offer(queue, pack(checkpoint)))
      const waiter = yield* park(latch)
      yield* Effect.all([pass(latch, "1 hour"), catchUp(latch), assertBlocked(latch, waiter)])
      yield* Effect.andThen(run(yield* Queue.take(queue)), Fiber.join(waiter))
    })
  }

  test("a bad option of token is a defect, and the checkpoint stays with its scope", function* ({ name }) {
    const latch = yield* Distributed.countdownLatch(name, 1)
    const scope = yield* Scope.make()
    const checkpoint = yield* Scope.provide(latch.checkpoint(), scope)
    for (const claimWithin of [NaN, [1, NaN], { hours: 1, minutes: NaN }, -1] as Array<any>) {
      const error = yield* defectOf(Distributed.token(checkpoint, { claimWithin }))
      assert.instanceOf(error, RangeError)
      assert.include(error.message, "claimWithin")
    }
    assert.include(
      (yield* defectOf(Distributed.token(checkpoint, { claimWithin: "soon" as any }))).message,
      "claimWithin"
    )
    for (const options of ["1 hour", true] as Array<any>) {
      assert.include((yield* defectOf(Distributed.token(checkpoint, options))).message, "options")
    }
    yield* Scope.close(scope, Exit.void)
    assert.strictEqual(yield* latch.count, 0)
  })
}
