import { assert } from "@effect/vitest"
import { Cause, Effect, Exit, Fiber, Option, Scope } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { assertBlocked, heldWork, logsOf, park, storeFailure } from "../../support/helpers.ts"
import { scopedProxy } from "../../support/proxy.ts"
import { scopedRedis, storeAt } from "../../support/redis.ts"
import { describeWithRedis, liveTest, soon, using } from "../../support/redisSuite.ts"
import { assertSkipped, consumer, filled, labelsOf, sealed, stepIs, succeed } from "../batch/tools.ts"

/** A primary, its replica, and two processes. No lease expires, so that only the failover can end a wait. */
const setUp = Effect.gen(function* () {
  const [primary, replica] = yield* Effect.replicateEffect(
    scopedRedis(["--repl-diskless-sync", "no", "--hz", "100"]),
    2
  )
  const on = (server, ...command) => Effect.promise<any>(() => server.command(...command))
  yield* on(replica, "REPLICAOF", "127.0.0.1", primary.port)
  const proxies = yield* Effect.replicateEffect(scopedProxy(primary.port), 2)
  const [writer, other] = yield* Effect.forEach(proxies, ({ url }) => using(storeAt(url, { lease: "1 hour" })))

  /** The replica has everything up to here, and nothing that follows. */
  const detach = Effect.all([
    on(primary, "SET", "caught up", "yes"),
    soon(on(replica, "GET", "caught up"), (value) => value === "yes"),
    on(replica, "REPLICAOF", "NO", "ONE")
  ])
  const promote = Effect.sync(() => {
    for (const proxy of proxies) {
      proxy.port = replica.port
      proxy.cut()
    }
  })
  const losing = (writes) => Effect.map(Effect.all([detach, writes, promote]), ([, result]: any) => result)
  return { writer, other, proxies, detach, promote, losing }
})

const name = "test"
const joinGroup = Distributed.waitGroup(name)
const missing = (effect) => storeFailure("Missing", effect)

describeWithRedis("when a replica is promoted", { concurrent: true }, () => {
  /** Each prepares on a group whose count is 2, and returns the write that is to be lost. */
  const writes = {
    "a count-down": (group) => Effect.succeed(group.decrement),
    "an increment": (group) => Effect.succeed(group.increment),
    "a new checkpoint": (group) => Effect.succeed(group.reserve()),
    "a whole tracked job": (group) => Effect.succeed(group.track(Effect.void)),
    "a check-in": (group) => Effect.map(group.reserve(), ({ checkIn }: any) => checkIn),
    "a failure": (group) => Effect.map(group.reserve(), ({ fail }: any) => fail(Cause.fail("no"))),
    "a cancel": (group) => Effect.succeed(group.cancel("stop")),
    "a reset": (group) => Effect.succeed(group.reset(5)),
    "a token": (group) => Effect.map(group.reserve(), (checkpoint: any) => Distributed.token(checkpoint)),
    "a claim": (group) =>
      Effect.map(
        Effect.flatMap(group.reserve(), (one: any) => Distributed.token(one)),
        Distributed.claim
      )
  }

  for (const [write, prepare] of Object.entries(writes)) {
    liveTest(`an idle handle notices that ${write} is lost, and every handle's wait fails`, function* () {
      const { losing, other, writer } = yield* setUp
      const [group, bystander] = [yield* writer(joinGroup), yield* other(joinGroup)]
      yield* group.add(2)
      yield* losing(writer(yield* prepare(group)))
      yield* missing(bystander.wait)
      yield* missing(group.wait)
      yield* missing(Effect.flatMap(other(joinGroup), ({ wait }) => wait))
    })
  }

  liveTest("tryWait fails as a wait does", function* () {
    const { losing, other, writer } = yield* setUp
    const [group, bystander] = [yield* writer(joinGroup), yield* other(joinGroup)]
    yield* Effect.all([
      losing(group.increment),
      missing(group.wait),
      missing(group.tryWait),
      missing(bystander.tryWait)
    ])
  })

  liveTest("a consumer notices that its check-in of a claimed job is lost", function* () {
    const { losing, other, writer } = yield* setUp
    const group = yield* other(joinGroup)
    const claimed = yield* writer(Distributed.claim(yield* Distributed.token(yield* group.reserve())))
    yield* losing(Option.getOrThrow<any>(claimed).checkIn)
    yield* missing(group.wait)
  })

  liveTest("a wait that began before the failover fails when a keyed count-down is lost", function* () {
    const { losing, other, writer } = yield* setUp
    const join = Distributed.countdownLatch(name, 2)
    const [latch, waiter] = [yield* writer(join), yield* park(yield* other(join))]
    yield* Effect.andThen(losing(latch.countDownOnce("job")), missing(Fiber.join(waiter)))
  })

  for (const write of ["an increment", "a new checkpoint"]) {
    liveTest(`a handle's own wait does not succeed without ${write} that it made`, function* () {
      const { losing, writer } = yield* setUp
      const group = yield* writer(joinGroup)
      yield* Effect.andThen(losing(yield* writes[write](group)), missing(group.wait))
    })
  }

  liveTest("a handle's first write after the failover does not hide its lost one", function* () {
    const { losing, writer } = yield* setUp
    const latch = yield* writer(Distributed.countdownLatch(name, 2))
    yield* Effect.all([losing(latch.countDown), Effect.exit(latch.countDown), missing(latch.wait)])
  })

  liveTest("other handles' writes after the failover do not hide a lost one", function* () {
    const { detach, other, promote, proxies, writer } = yield* setUp
    const join = Distributed.countdownLatch(name, 11)
    const [latch, busy] = [yield* writer(join), yield* other(join)]
    yield* Effect.all([detach, latch.countDown, Effect.sync(proxies[0].goDown), promote])
    yield* Effect.replicateEffect(busy.countDown, 10)
    proxies[0].isDown = false
    yield* missing(busy.wait)
  })

  liveTest("a drain does not wait out its grace for a lost check-in", function* () {
    const { losing, other, writer } = yield* setUp
    const join = Distributed.shutdownBarrier(name)
    const checkpoint = yield* (yield* writer(join)).reserve()
    const barrier = yield* other(join)
    yield* Effect.andThen(losing(checkpoint.checkIn), missing(barrier.drain({ grace: "1 hour" })))
  })

  for (const generation of [0, 1]) {
    liveTest(`all parties fail when an arrival in generation ${generation} is lost`, function* () {
      const { losing, other, writer } = yield* setUp
      const join = Distributed.barrier(name, 3)
      const [here, there] = [yield* writer(join), yield* other(join)]
      yield* Effect.replicateEffect(Effect.all([here.wait, there.wait, there.wait], { concurrency: 3 }), generation)
      const first = yield* park(there)
      const second = yield* losing(park(here))
      yield* Effect.all([missing(there.wait), missing(Fiber.join(first)), missing(Fiber.join(second))])
    })
  }

  liveTest("a barrier whose trip is lost does not leave the next generation waiting", function* () {
    const { losing, other, writer } = yield* setUp
    const join = Distributed.barrier(name, 3)
    const [here, there] = [yield* writer(join), yield* other(join)]
    yield* losing(Effect.all([here.wait, here.wait, here.wait], { concurrency: 3 }))
    yield* missing(there.wait)
  })

  for (const by of ["its own process", "a consumer"]) {
    const roundThatLostACheckIn = Effect.gen(function* () {
      const { losing, other, writer } = yield* setUp
      const pool = yield* writer(Distributed.poolBarrier(name, 2))
      const scope = yield* Scope.make()
      const round: any = yield* Scope.provide(pool.activate, scope)
      const [reserved, last] = [yield* round.reserve(), yield* round.reserve()]
      const checkpoint =
        by === "a consumer"
          ? Option.getOrThrow(yield* other(Distributed.claim(yield* Distributed.token(reserved))))
          : reserved
      yield* Effect.andThen(losing(checkpoint.checkIn), Effect.exit(last.checkIn))
      return { round, close: logsOf(Effect.exit(Scope.close(scope, Exit.void))) }
    })

    liveTest(`a round's wait fails when a check-in by ${by} is lost`, function* () {
      const { close, round } = yield* roundThatLostACheckIn
      yield* Effect.andThen(missing(round.wait), close)
      yield* Effect.flip(round.wait)
    })

    liveTest(`a round closes, and not as a success, when a check-in by ${by} is lost`, function* () {
      const { close, round } = yield* roundThatLostACheckIn
      yield* Effect.andThen(close, Effect.flip(round.wait))
    })
  }

  liveTest("the round after a damaged one works", function* () {
    const { losing, writer } = yield* setUp
    const pool = yield* writer(Distributed.poolBarrier(name, 2))
    const inRound = (use) => Effect.scoped(Effect.flatMap(pool.activate, use))
    const damaged = inRound(({ track, wait }) => Effect.andThen(losing(track(Effect.void)), wait))
    yield* logsOf(missing(damaged))
    yield* inRound(({ track, wait }) => Effect.all([track(Effect.void), track(Effect.void), wait]))
  })

  liveTest("a reset makes a group usable again on every handle", function* () {
    const { losing, other, writer } = yield* setUp
    const [group, bystander] = [yield* writer(joinGroup), yield* other(joinGroup)]
    yield* Effect.all([group.increment, losing(group.decrement), missing(bystander.wait), bystander.reset(1)])
    const waiters = [yield* park(group), yield* park(bystander)]
    yield* Effect.all([group.track(Effect.void), group.decrement, Fiber.joinAll(waiters)])
  })

  liveTest("a reset makes a barrier usable again on every handle", function* () {
    const { losing, other, writer } = yield* setUp
    const join = Distributed.barrier(name, 2)
    const [here, there] = [yield* writer(join), yield* other(join)]
    yield* Effect.andThen(missing(Fiber.join(yield* losing(park(here)))), here.reset)
    const passages: any = yield* Effect.all([here.wait, there.wait], { concurrency: 2 })
    assert.sameMembers(
      passages.map(({ isLeader }) => isLeader),
      [true, false]
    )
  })

  liveTest("remove frees the name, and the old handle leaves its successor alone", function* () {
    const { losing, other, writer } = yield* setUp
    const join = Distributed.countdownLatch(name, 2)
    const old = yield* writer(join)
    yield* Effect.andThen(losing(old.countDown), missing(old.wait))
    assert.isTrue(yield* other(Distributed.remove(name)))
    const latch = yield* other(join)
    yield* Effect.all([missing(old.wait), latch.arrive(2), latch.wait])
  })

  liveTest("a batch that was released stays so when a skipped duplicate is lost, and its step runs once", function* () {
    const { losing, other, writer } = yield* setUp
    const steps = yield* other(consumer("topic"))
    const batch = yield* other(sealed(["a"], { topic: "topic" }))
    yield* Effect.all([writer(succeed(batch, "a")), other(stepIs("batch", "done"))])
    const duplicate = writer(assertSkipped(batch, "a", "succeeded"))
    yield* Effect.all([losing(duplicate), duplicate, batch.wait])
    yield* Effect.flatMap(writer(Batch.open("batch", { topic: "topic" })), ({ wait }) => wait)
    assert.deepInclude(yield* other(Distributed.inspect("batch")), { state: "released", failures: [] })
    assert.deepStrictEqual(
      steps.all.map(({ state }) => state),
      ["released"]
    )
  })

  liveTest("a latch that was released stays so when a count-down beyond zero is lost", function* () {
    const { losing, other, writer } = yield* setUp
    const join = Distributed.countdownLatch(name, 1)
    const [latch, bystander] = [yield* writer(join), yield* other(join)]
    yield* Effect.all([latch.countDown, losing(latch.countDown), latch.countDown, latch.wait, bystander.wait])
  })

  liveTest("a shutdown barrier that has drained stays so when a refused job is lost", function* () {
    const { losing, other, writer } = yield* setUp
    const join = Distributed.shutdownBarrier(name)
    const [barrier, bystander] = [yield* writer(join), yield* other(join)]
    yield* barrier.drain({ grace: "1 hour" })
    yield* Effect.all([losing(Effect.flip(barrier.track(Effect.void))), barrier.wait, bystander.wait])
  })

  liveTest("a batch's summary lists the store once, however many processes notice the loss", function* () {
    const { losing, other, writer } = yield* setUp
    const batches = [yield* writer(filled([], { topic: "topic" })), yield* other(filled([], { topic: "topic" }))]
    yield* losing(Effect.forEach(batches, ({ add }, index) => add([`job ${index}`, `another ${index}`])))
    yield* Effect.forEach(batches, ({ wait }) => missing(wait))
    const summary = yield* (yield* other(consumer("topic"))).next
    assert.deepStrictEqual([summary.state, labelsOf(summary.failures)], ["failed", ["the store"]])
  })

  liveTest("a primitive that lost nothing carries on beside one that did", function* () {
    const { losing, writer } = yield* setUp
    const [whole, damaged] = [yield* writer(joinGroup), yield* writer(Distributed.waitGroup("damaged"))]
    yield* Effect.all([whole.increment, losing(damaged.increment), missing(damaged.wait), whole.decrement, whole.wait])
  })

  liveTest("a failover that loses nothing disturbs nothing", function* () {
    const { losing, other, writer } = yield* setUp
    const join = Effect.all([joinGroup, Distributed.barrier("barrier", 2)])
    const [[group, barrier], watched] = [yield* writer(join), yield* other(join)]
    const round = yield* (yield* writer(Distributed.poolBarrier("pool", 1))).activate
    const work = heldWork()
    const forks = [yield* group.fork(work.run), yield* round.fork(work.run)]
    const claimed = yield* other(Distributed.claim(yield* Distributed.token(yield* group.reserve())))
    const waiters = [yield* park(watched[0]), yield* park(watched[1]), yield* park(round)]
    yield* losing(Effect.void)
    yield* Effect.forEach([group, ...watched, round], (handle) => assertBlocked(handle, waiters[0]))
    yield* Effect.all([work.finish, Option.getOrThrow<any>(claimed).checkIn, barrier.wait])
    yield* Fiber.joinAll([...forks, ...waiters])
  })

  liveTest("a change that was lost before it was acknowledged is sent again, and counts once", function* () {
    const { detach, promote, proxies, writer } = yield* setUp
    const latch = yield* writer(Distributed.countdownLatch(name, 2))
    yield* Effect.andThen(latch.countDown, detach)
    Object.assign(proxies[0], { repliesToLose: Infinity })
    const countingDown = yield* Effect.forkChild(latch.countDown)
    const calls = proxies[0].calls
    yield* soon(Effect.void, () => proxies[0].calls > calls)
    proxies[0].repliesToLose = 0
    yield* Effect.all([promote, Fiber.join(countingDown), latch.wait])
  })
})
