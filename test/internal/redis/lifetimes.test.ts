import { assert } from "@effect/vitest"
import { Cause, Deferred, Effect, Exit, Fiber, Option, Scope } from "effect"
import { ShutdownBarrier } from "effect-barriers"
import * as Distributed from "effect-barriers/Distributed"
import { failedLabels, heldWork, logsOf, park, range, reasonOf, storeFailure } from "../../support/helpers.ts"
import { storeAt } from "../../support/redis.ts"
import {
  describeWithRedis,
  soon,
  storeTests,
  summaryOf,
  useRedis,
  using,
  wrappedStore
} from "../../support/redisSuite.ts"

const claimed = (token) => Effect.map(Distributed.claim(token), Option.getOrThrow)

describeWithRedis("when nobody is left to keep the state", { concurrent: true }, () => {
  const server = useRedis()
  const test = storeTests(server)
  const short = { retention: 1000 }

  /** Ends once a primitive that is left alone from now on has expired. */
  const outlastRetention = ({ directly }) =>
    directly(
      Effect.andThen(
        Effect.scoped(Distributed.waitGroup("unused")),
        soon(Effect.isFailure(Distributed.inspect("unused")), (isGone) => isGone)
      )
    )

  const produce = (name, claimWithin) =>
    Effect.scoped(
      Effect.gen(function* () {
        const group = yield* Distributed.waitGroup(name)
        return yield* Distributed.token(yield* group.reserve({ label: "job" }), { claimWithin })
      })
    )

  test("a token's claim deadline outlives the retention", short, function* (tools) {
    const token = yield* produce(tools.name, "1 hour")
    yield* outlastRetention(tools)
    const waiter = yield* park(yield* Distributed.waitGroup(tools.name))
    yield* Effect.andThen((yield* claimed(token)).checkIn, Fiber.join(waiter))
  })

  test("every key outlives the latest claim deadline, whatever comes after it", short, function* (tools) {
    const { command, keys, name } = tools
    yield* Effect.andThen(produce(name, "2 hours"), produce(name, "1 minute"))
    const group = yield* Distributed.waitGroup(name)
    yield* Effect.all([Effect.exit(group.track(Effect.fail("no"))), outlastRetention(tools), group.track(Effect.void)])
    for (const key of yield* keys) assert.isAbove(yield* command("PTTL", key), 3_600_000, key)
  })

  test("a process with a short retention does not cut another's claim deadline short", short, function* (tools) {
    const { name, settings } = tools
    yield* Effect.provide(produce(name, "1 hour"), storeAt(server.url, { ...settings, retention: "1 day" }))
    yield* Effect.andThen(
      Effect.scoped(Effect.flatMap(Distributed.waitGroup(name), (group) => group.increment)),
      outlastRetention(tools)
    )
    assert.deepInclude(yield* summaryOf(name), { remaining: 2, pending: ["job"] })
  })

  test("a lease outlives a shorter retention", { ...short, lease: "1 hour" }, function* (tools) {
    const { directly, name, proxy } = tools
    const checkpoint = yield* (yield* Distributed.waitGroup(name)).reserve()
    proxy.goDown()
    yield* outlastRetention(tools)
    const waiter = yield* park(yield* directly(Distributed.waitGroup(name)))
    proxy.isDown = false
    yield* Effect.andThen(checkpoint.checkIn, Fiber.join(waiter))
  })
})

describeWithRedis("when a store's layer closes under running work", { concurrent: true }, () => {
  const server = useRedis()
  const test = storeTests(server)
  const long = { lease: "1 hour" }

  const closable = Effect.fnUntraced(function* (settings) {
    const scope = yield* Scope.make()
    const closing: any = yield* Scope.provide(using(storeAt(server.url, settings)), scope)
    return { closing, close: Scope.close(scope, Exit.void) }
  })

  const assertHonestFailure = Effect.fnUntraced(function* (fiber) {
    const exit = yield* Fiber.await(fiber)
    assert(Exit.isFailure(exit), "the work did not finish")
    assert.notInclude(Cause.pretty(exit.cause), "Nothing changed")
  })

  const starts = {
    fork: (group, work) => group.fork(work, { label: "job" }),
    track: (group, work) => Effect.forkChild(group.track(work, { label: "job" })),
    claim: Effect.fnUntraced(function* (group, work) {
      const checkpoint = yield* claimed(yield* Distributed.token(yield* group.reserve({ label: "job" })))
      return yield* Effect.forkChild(checkpoint.use(work))
    })
  }

  for (const [how, start] of Object.entries(starts)) {
    test(
      `others hear at once of a ${how}, which does not say that nothing changed`,
      long,
      function* ({ name, settings }) {
        const { close, closing } = yield* closable(settings)
        const work = heldWork()
        const fiber = yield* closing(start(yield* closing(Distributed.waitGroup(name)), work.run))
        yield* work.started
        const waiter = yield* park(yield* Distributed.waitGroup(name))
        yield* Effect.andThen(close, assertHonestFailure(fiber))
        assert.deepStrictEqual(yield* failedLabels(Fiber.join(waiter)), ["job"])
      }
    )
  }

  test("all of 500 reserved checkpoints fail, and a token stays open", long, function* ({ name, settings }) {
    const { close, closing } = yield* closable(settings)
    const group = yield* closing(Distributed.waitGroup(name))
    const token = yield* Distributed.token(yield* group.reserve())
    yield* Effect.andThen(Effect.replicateEffect(group.reserve(), 500, { concurrency: "unbounded" }), close)
    assert.isTrue(yield* (yield* claimed(token)).checkIn)
    assert.strictEqual((yield* reasonOf("CheckpointFailed", (yield* Distributed.waitGroup(name)).wait)).total, 500)
  })

  test("an arrival is withdrawn", long, function* ({ name, settings }) {
    const { close, closing } = yield* closable(settings)
    const party = yield* park(yield* closing(Distributed.barrier(name, 2)))
    yield* Effect.andThen(close, Effect.flip(Fiber.join(party)))
    assert.deepInclude(yield* summaryOf(name), { state: "waiting", remaining: 2 })
  })

  test('an arrival breaks a barrier with onInterrupt "break"', long, function* ({ name, settings }) {
    const { close, closing } = yield* closable(settings)
    const join = Distributed.barrier(name, 3, { onInterrupt: "break" })
    const [party, waiter] = [yield* park(yield* closing(join)), yield* park(yield* join)]
    yield* Effect.all([close, assertHonestFailure(party), reasonOf("Broken", Fiber.join(waiter))])
  })

  test("a round is over, and another process can open the next", long, function* ({ name, settings }) {
    const { close, closing } = yield* closable(settings)
    const work = heldWork()
    const pool = yield* closing(Distributed.poolBarrier(name, 1))
    const round = Effect.flatMap(pool.activate, ({ track }: any) => track(work.run))
    const coordinator = yield* Effect.forkChild(logsOf(Effect.exit(Effect.scoped(round))))
    yield* Effect.all([work.started, close, Fiber.join(coordinator)])
    yield* (yield* (yield* Distributed.poolBarrier(name, 1)).activate).track(Effect.void)
  })
})

describeWithRedis("when Redis is down during a drain", { concurrent: true }, () => {
  const server = useRedis()
  const test = storeTests(server)
  const patient = { lease: "1 hour", outageLimit: "1 hour" }

  const withJob = Effect.fnUntraced(function* (name, options?) {
    const barrier = yield* Distributed.shutdownBarrier(name, options)
    const work = heldWork()
    const job = yield* barrier.background(work.run, { label: "job" })
    return yield* Effect.as(work.started, { barrier, job })
  })

  for (const onFailure of ["collect", "ignore"]) {
    test(`it stops the forks and returns, and no later wait succeeds under "${onFailure}"`, patient, function* (tools) {
      const { directly, name, proxy } = tools
      const { barrier, job } = yield* withJob(name, { onFailure })
      const draining = yield* Effect.forkChild(barrier.draining)
      proxy.goDown()
      yield* logsOf(Effect.exit(barrier.drain({ grace: 50 })))
      assert.isTrue(Exit.hasInterrupts(yield* Fiber.await(job)))
      yield* Effect.andThen(Fiber.join(draining), barrier.draining)
      proxy.isDown = false
      yield* Effect.flip(barrier.wait)
      yield* Effect.flip((yield* directly(Distributed.shutdownBarrier(name))).wait)
    })
  }

  test("it never looks clean when Redis goes down within the grace", patient, function* ({ directly, name, proxy }) {
    const { barrier, job } = yield* withJob(name)
    const observer = yield* directly(Distributed.shutdownBarrier(name))
    yield* Effect.forkChild(Effect.andThen(observer.draining, Effect.sync(proxy.goDown)))
    yield* logsOf(
      Effect.map(Effect.exit(barrier.drain({ grace: 300 })), (exit) => {
        if (Exit.isSuccess(exit)) assert.lengthOf(exit.value.abandoned, 1)
      })
    )
    assert.isTrue(Exit.hasInterrupts(yield* Fiber.await(job)))
    proxy.isDown = false
  })

  test("drainOnClose lets its scope close, and warns", patient, function* ({ name, proxy }) {
    const { barrier, job } = yield* withJob(name)
    proxy.goDown()
    // The drain cannot be interrupted, so a test that hung in it could not be ended.
    const closing = yield* Effect.forkDetach(
      logsOf(Effect.scoped(ShutdownBarrier.drainOnClose(barrier, { grace: 50 })))
    )
    assert.match((yield* Fiber.join(closing)).join(), /^Warn/)
    assert.isTrue(Exit.hasInterrupts(yield* Fiber.await(job)))
    proxy.isDown = false
  })
})

describeWithRedis("a group's failure in Redis", () => {
  const server = useRedis()
  const test = storeTests(server)

  test("reaches a caller that polls with a timeout", {}, function* () {
    const run = Effect.fnUntraced(function* (index) {
      const group = yield* Distributed.waitGroup(`${index}`)
      yield* group.fork(Effect.delay(Effect.fail("no"), 6 + (index % 6)), { label: "job" })
      const polling = Effect.repeat(Effect.timeoutOption(group.wait, 10), { until: Option.isSome })
      assert.deepStrictEqual(yield* failedLabels(polling), ["job"])
    })
    yield* Effect.forEach(range(100), run, { concurrency: 5 })
  })

  for (const requests of [1, 2]) {
    test(`stands when a wait is interrupted during its request number ${requests}`, {}, function* ({ name, settings }) {
      const [reached, resume] = [Deferred.makeUnsafe<void>(), Deferred.makeUnsafe<void>()]
      let left = Infinity
      const holdReply = Effect.andThen(Deferred.succeed(reached, undefined), Deferred.await(resume))
      const wrap =
        (send) =>
        (...args) =>
          --left === 0 ? Effect.tap(send(...args), holdReply) : send(...args)
      const group = yield* (yield* using(wrappedStore(server.url, settings, wrap as any)))(Distributed.waitGroup(name))
      yield* Effect.exit(group.track(Effect.fail("no"), { label: "job" }))
      left = requests
      const first = yield* Effect.forkChild(group.wait)
      yield* Effect.race(Deferred.await(reached), Fiber.await(first))
      first.interruptUnsafe()
      yield* Deferred.succeed(resume, undefined)
      const exit = yield* Fiber.await(first)
      assert.deepStrictEqual(yield* failedLabels(Exit.hasInterrupts(exit) ? group.wait : exit), ["job"])
    })
  }

  test("stands for a coordinator that restarts, until work is added", {}, function* ({ name, settings }) {
    const coordinator = (use) =>
      Effect.provide(Effect.scoped(Effect.flatMap(Distributed.waitGroup(name), use)), storeAt(server.url, settings))
    const worker = yield* Distributed.waitGroup(name)
    yield* Effect.exit(worker.track(Effect.fail("no"), { label: "job" }))
    for (const _ of range(2)) {
      // The second wait on one handle starts clean.
      assert.deepStrictEqual(yield* coordinator(({ wait }) => Effect.tap(failedLabels(wait), wait)), ["job"])
    }
    yield* Effect.andThen(
      worker.track(Effect.void),
      coordinator(({ wait }) => wait)
    )
  })
})

describeWithRedis("when many claims are taken over", () => {
  const server = useRedis()
  const test = storeTests(server)

  test("each loser is told, at a cost that does not grow with the claims", { lease: "1 hour" }, function* (tools) {
    const { command, directly, name } = tools
    const all = { concurrency: "unbounded" } as const
    const group = yield* Distributed.waitGroup(name)
    const tokens = yield* Effect.replicateEffect(Effect.flatMap(group.reserve(), Distributed.token), 2000, all)
    const work = heldWork()
    const jobs = yield* Effect.forEach(yield* Effect.forEach(tokens, claimed, all), ({ use }) =>
      Effect.forkChild(use(work.run))
    )

    yield* command("CONFIG", "RESETSTAT")
    const successors = yield* Effect.forEach(tokens.slice(0, 1000), (token) => directly(claimed(token)))
    for (const job of jobs.slice(0, 1000)) yield* storeFailure("LeaseLost", Fiber.join(job))
    const commands = Number(/total_commands_processed:(\d+)/.exec(yield* command("INFO", "stats"))![1])
    assert.isBelow(commands / 1000, 50)

    yield* Effect.andThen(work.finish, Fiber.joinAll(jobs.slice(1000)))
    yield* Effect.andThen(
      Effect.forEach(successors, ({ checkIn }: any) => checkIn, all),
      group.wait
    )
  })
})
