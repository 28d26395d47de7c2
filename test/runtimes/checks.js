// What every runtime must do with the packed package. `startWorker(handle)` starts a worker that runs `party`.
import { Deferred, Effect, Option, Stream } from "effect"
import { Monitor, Phaser, PoolBarrier, ShutdownBarrier, TaskGroup } from "effect-barriers"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import * as Threads from "effect-barriers/Threads"

const rounds = 200

const expect = (actual, expected) => {
  if (JSON.stringify(actual) !== JSON.stringify(expected))
    throw new Error(`Expected ${JSON.stringify(expected)}, got ${JSON.stringify(actual)}`)
}

const meet = (barrier) => Effect.replicateEffect(barrier.wait, rounds)

/** Fails the checkpoint if it has one. Meets the others for every round, then crashes if it was told to. */
export const party = async ({ checkpoint, crashes, handle }) => {
  if (checkpoint !== undefined) {
    await Effect.runPromiseExit(Effect.flatMap(Threads.attach(checkpoint), ({ use }) => use(Effect.fail("no ink"))))
  }
  await Effect.runPromise(
    Effect.flatMap(Threads.attach(handle), (barrier) =>
      Effect.andThen(meet(barrier), crashes ? Effect.void : Effect.exit(barrier.wait))
    )
  )
  if (!crashes) return
  setTimeout(() => {
    throw new Error("crashed on purpose")
  })
}

const onFibers = Effect.gen(function* () {
  const round = yield* (yield* PoolBarrier.make(2)).activate
  yield* round.fork(Effect.sleep(1))
  yield* round.fork(Effect.fail("no"), { label: "bad" })
  expect((yield* Stream.runCollect(Monitor.changes(round))).at(-1).state, "failed")
  expect((yield* Effect.flip(round.wait)).reason.failures[0].label, "bad")

  const jobs = yield* ShutdownBarrier.make()
  yield* jobs.background(Effect.never, { label: "stuck" })
  expect((yield* jobs.drain({ grace: 1 })).abandoned[0].label, "stuck")
  expect(yield* (yield* (yield* Phaser.make()).register()).wait, { isLeader: true, generation: 0 })

  const tasks = yield* TaskGroup.make({ concurrency: 2, capacity: 1 })
  const descend = (left) => tasks.add(Effect.suspend(() => Effect.as(left > 0 ? descend(left - 1) : Effect.void, left)))
  yield* descend(5000)
  yield* tasks.add(Effect.andThen(Effect.sleep(1), Effect.fail("no")), { label: "bad" })
  const { failures, successes } = yield* tasks.partition
  expect([successes.length, successes[0], failures.map(({ label }) => label)], [5001, 5000, ["bad"]])
  const countDown = (left, add) => Effect.as(left > 1 ? add(left - 1) : Effect.sleep(1), left)
  expect(yield* Stream.runCollect(TaskGroup.stream([3], countDown, { concurrency: 1 })), [3, 2, 1])
})

const inMemory = Effect.gen(function* () {
  const latch = yield* Distributed.countdownLatch("latch", 1)
  yield* Option.getOrThrow(yield* Distributed.claim(yield* Distributed.token(yield* latch.reserve()))).checkIn
  yield* latch.wait
}).pipe(Effect.provide(Distributed.layerMemory))

const batchInMemory = Effect.gen(function* () {
  const batch = yield* Batch.open("batch", { topic: "topic" })
  const run = (key, work, lastAttempt) => Batch.run({ batch: batch.name, key }, work, { lastAttempt })
  expect(yield* batch.add(["flaky", "bad"]), ["flaky", "bad"])
  yield* batch.seal
  expect(yield* Effect.flip(run("flaky", Effect.fail("not yet"), false)), "not yet")
  expect((yield* run("flaky", Effect.succeed(1), false)).success, 1)
  expect((yield* run("flaky", Effect.succeed(2), false)).failure, "succeeded")
  yield* Effect.flip(run("bad", Effect.fail("no"), true))

  const finished = yield* Deferred.make()
  yield* Batch.onFinish("topic", (summary) => Deferred.succeed(finished, summary))
  const { failures, state, succeeded } = yield* Deferred.await(finished)
  expect([state, succeeded, failures.map(({ label }) => label)], ["failed", 1, ["bad"]])
  expect((yield* Stream.runCollect(Distributed.list({ kind: "Batch" })))[0].name, "batch")
}).pipe(Effect.scoped, Effect.provide(Distributed.layerMemory))

const onThreads = Effect.fnUntraced(function* (startWorker) {
  const barrier = yield* Threads.barrier(3)
  const group = yield* Threads.waitGroup()
  for (const crashes of [false, true]) {
    const checkpoint = crashes ? undefined : yield* Threads.share(yield* group.reserve())
    const handle = yield* Threads.share(barrier)
    yield* Threads.supervise(handle, startWorker({ checkpoint, crashes, handle }))
  }
  // The worker grows the memory that has the failure's text, and this thread reads the text.
  expect((yield* Effect.flip(group.wait)).message.includes("no ink"), true)
  expect(
    (yield* meet(barrier)).map(({ generation }) => generation),
    [...Array(rounds).keys()]
  )
  const { reason } = yield* Effect.flip(barrier.wait)
  expect([reason._tag, reason.message.includes("crashed on purpose")], ["Broken", true])
})

export const check = (startWorker) =>
  Effect.runPromise(Effect.scoped(Effect.all([onFibers, inMemory, batchInMemory, onThreads(startWorker)])))
