/** The load of batches: producers, waiters, finishing steps, and an operator who inspects them. */
import { Deferred, Effect, Exit, Schedule } from "effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { SqlClient } from "effect/sql/SqlClient"
import { childOf, deliver, writeToLedger } from "./jobs.ts"
import { type BatchPlan, upTo } from "./plan.ts"
import type { Process, Round } from "./processes.ts"
import { type BatchRecord, call, type JobRecord } from "./record.ts"
import { markedAs } from "./traffic.ts"

/** How many deliveries of one batch are under way at once. That is more than any pool has connections. */
const callers = 24

const topicOf = (transacts: boolean) => (transacts ? "in a transaction" : "plain")

/** A batch that is to be cancelled has this job too, which nobody delivers, so that it cannot finish first. */
const undelivered = "undelivered"

const keysOf = ({ jobs, outcome }: BatchPlan) => [
  ...jobs.map(({ key }) => key),
  ...(outcome === "cancelled" ? [undelivered] : [])
]

const makeBatchRecord = (plan: BatchPlan): BatchRecord => {
  const children = plan.jobs.filter(({ work }) => work === "addsChild").map((job) => childOf(job).key)
  const newJob = (): JobRecord => ({ deliveries: [], started: 0, finished: 0, failures: [] })
  const jobs = new Map([...keysOf(plan), ...children].map((key) => [key, newJob()]))
  return { plan, jobs, verdicts: [], summaries: [], states: [], isOver: false }
}

const recordVerdict = ({ jobs, verdicts }: BatchRecord, state: string) => {
  const unfinished = Array.from(jobs).filter(([, job]) => job.finished === 0)
  verdicts.push({ state, unfinished: unfinished.map(([key]) => key) })
}

const produce = ({ record }: Round, plan: BatchPlan): Effect.Effect<unknown, unknown, any> => {
  const producing = Effect.gen(function* () {
    const batch = yield* Batch.open(plan.name, { topic: topicOf(plan.transacts) })
    yield* batch.add(keysOf(plan))
    yield* batch.seal
  }).pipe(Effect.scoped)
  if (!plan.transacts) return call(record, "produce", producing)
  const inTransaction = SqlClient.use((sql) => sql.withTransaction(producing))
  return call(record, "produce in a transaction", inTransaction).pipe(
    markedAs("application"),
    Effect.sandbox,
    Effect.retry(Schedule.spaced(100))
  )
}

/** Records the batch's state, and yields whether the store has nothing more to do for it. */
const inspect = ({ record }: Round, batch: BatchRecord) => {
  const looking = Effect.gen(function* () {
    const before = batch.states.at(-1)
    const { finishingStep, state } = yield* Distributed.inspect(batch.plan.name)
    // Another process can have seen the outcome while this answer was on its way.
    const isOutdated = state === "waiting" && before === "waiting"
    if (!isOutdated) batch.states.push(state)
    return finishingStep === "done"
  })
  const mayBeRemoved = () => batch.plan.step === "removesBatch" && batch.summaries.length > 0
  const isRemoved = ({ reason }) => reason._tag === "Missing" && mayBeRemoved()
  return call(
    record,
    "inspect",
    Effect.catchIf(looking, isRemoved, () => Effect.succeed(true))
  )
}

export const makeBatchLoad = (round: Round) => {
  const { plan, record, workers } = round
  /** A step that is to remove its batch fails until this is done, so that no other call finds the batch missing. */
  const isLeftAlone = new Map(plan.batches.map(({ name }) => [name, Deferred.makeUnsafe<void>()]))

  const finishingStep = Effect.fnUntraced(function* (summary: Batch.Summary) {
    const batch = record.batches.get(summary.name)!
    const { name, step, transacts } = batch.plan
    recordVerdict(batch, summary.state)
    batch.summaries.push(summary)
    if (transacts) yield* Effect.timeout(writeToLedger(round, `step of ${name}`), "4 seconds")
    if (step === "failsOnce" && batch.summaries.length === 1) yield* Effect.fail("not this time")
    if (step !== "removesBatch") return
    if (!Deferred.isDoneUnsafe(isLeftAlone.get(name)!)) yield* Effect.fail("the batch is still in use")
    // The store may refuse this. Either way, the step's row must be in the ledger.
    yield* Effect.ignore(Distributed.remove(name))
  })

  const consume = Effect.forEach(plan.backend === "redis" ? [false] : [false, true], (transact) =>
    markedAs("job")(Batch.onFinish(topicOf(transact), finishingStep, { transact }))
  )

  const awaitOutcome = Effect.fnUntraced(function* (batch: BatchRecord, { wait }: Batch.Batch) {
    const state = yield* call(record, "wait", wait).pipe(
      Effect.as("released"),
      Effect.catchTags({ WaitError: () => Effect.succeed("failed"), Cancelled: () => Effect.succeed("cancelled") })
    )
    recordVerdict(batch, state)
  })

  const runBatch = Effect.fnUntraced(function* (batchPlan: BatchPlan, index: number) {
    const inTurn = (turn: number) => (turn % 2 === 0 ? workers : workers.toReversed())
    const [producer, waiter] = inTurn(Math.floor(index / 2))
    const batch = makeBatchRecord(batchPlan)
    record.batches.set(batchPlan.name, batch)
    yield* producer.run(produce(round, batchPlan))
    batch.states.push("waiting")

    const handle = yield* waiter.run(call(record, "open", Batch.open(batchPlan.name, { create: false })))
    const cancelAt = batchPlan.outcome === "cancelled" ? Math.floor(batchPlan.jobs.length / 2) : -1
    const deliverOne = Effect.fnUntraced(function* (job, place: number) {
      yield* deliver(round, batch, job, inTurn(place))
      if (place === cancelAt) yield* call(record, "cancel", handle.cancel("the plan says so"))
    })
    const delivering = Effect.forEach(batchPlan.jobs, deliverOne, { concurrency: callers })
    yield* Effect.all([awaitOutcome(batch, handle), delivering], { concurrency: 2 })

    yield* Deferred.done(isLeftAlone.get(batchPlan.name)!, Exit.void)
    const untilDone = { until: (isDone: boolean) => isDone, schedule: Schedule.spaced(100) }
    yield* Effect.repeat(producer.run(inspect(round, batch)), untilDone)
    batch.isOver = true
  }, Effect.scoped)

  return {
    /** Both workers consume the topics, until the scope closes. */
    consume: Effect.forEach(workers, ({ run }) => run(consume)),
    run: Effect.forEach(plan.batches, runBatch, { concurrency: 3 })
  }
}

/** Inspects every batch that has been produced. */
export const inspectAll = (round: Round, operator: Process) =>
  Effect.suspend(() => {
    const produced = Array.from(round.record.batches.values()).filter(({ states }) => states.length > 0)
    return Effect.forEach(produced, (batch) => operator.run(inspect(round, batch)))
  })

/** Many attempts at once, in a worker that has not seen their batch, while nothing else is sent. */
export const burst = Effect.fnUntraced(function* ({ plan, record, workers: [producer, worker] }: Round) {
  const keys = upTo(plan.burst).map(String)
  const producing = Effect.flatMap(Batch.open("burst"), (batch) => Effect.andThen(batch.add(keys), batch.seal))
  yield* producer.run(call(record, "produce", Effect.scoped(producing)))
  const before = record.storeStatements
  const attempt = (key: string) =>
    call(record, "run", Batch.run({ batch: "burst", key }, Effect.void, { lastAttempt: true }))
  const countStatements = Effect.sync(() => {
    record.burstStatements = record.storeStatements - before
  })
  yield* Effect.ensuring(worker.run(Effect.forEach(keys, attempt, { concurrency: "unbounded" })), countStatements)
})
