/** The jobs' work, and a queue that delivers each job until it hears how the job has ended. */
import { Cause, Effect, Exit, Option, Result } from "effect"
import * as Batch from "effect-barriers/Batch"
import { SqlClient } from "effect/sql/SqlClient"
import type { JobPlan } from "./plan.ts"
import type { Process, Round } from "./processes.ts"
import { type BatchRecord, call, type Delivery, type JobRecord, messagesOf, storeReasonOf } from "./record.ts"
import { markedAs } from "./traffic.ts"

/** The queue's timeout for a first delivery. It grows with each further one, so that slow work ends at last. */
const timeoutMillis = 4000

export const childOf = ({ key }: JobPlan): JobPlan => ({
  key: `child of ${key}`,
  work: "succeeds",
  workMillis: 0,
  isDuplicated: false,
  firstTimeoutMillis: undefined
})

export const writeToLedger = ({ prefix }: Round, id: string) =>
  SqlClient.use((sql) => sql`INSERT INTO ${sql(`${prefix}_ledger`)} VALUES (${id})`)

/** In both, the message that says why comes last, after other errors and their stacks. */
const badQuery = Effect.fn("badQuery")(function* () {
  yield* SqlClient.use((sql) => sql`SELECT emial`)
})
const badFetch = () => {
  const refusals = ["IPv4", "IPv6"].map((family) => new Error(`connect ECONNREFUSED over ${family}`))
  return Effect.fail(new TypeError("fetch failed", { cause: new AggregateError(refusals) }))
}

const recordFailure = (job: JobRecord, cause: Cause.Cause<unknown>) =>
  Effect.sync(() => Cause.hasInterruptsOnly(cause) || job.failures.push(messagesOf(Cause.squash(cause))))

const workOf = Effect.fnUntraced(function* (round: Round, batch: BatchRecord, plan: JobPlan, id: string) {
  const job = batch.jobs.get(plan.key)!
  const { name, transacts } = batch.plan
  job.started++
  const isFirst = job.started === 1
  if (transacts) yield* writeToLedger(round, id)
  if (plan.workMillis > 0) yield* Effect.sleep(plan.workMillis)
  if (plan.work === "failsOnce" && isFirst) yield* Effect.fail(new Error("not this time"))
  if (plan.work === "failsForGood") yield* transacts ? badQuery() : badFetch()
  if (plan.work === "addsChild") {
    const adding = Effect.flatMap(Batch.open(name, { create: false }), ({ add }) => add([childOf(plan).key]))
    yield* Effect.scoped(adding)
  }
  job.finished++
})

const endOf = (exit: Exit.Exit<Option.Option<Result.Result<void, Batch.Skipped>>, unknown>): Delivery["end"] => {
  if (Exit.isFailure(exit)) {
    const reason = storeReasonOf(exit.cause)
    return reason === "Unavailable" || reason === "OutcomeUnknown" ? reason : "error"
  }
  if (Option.isNone(exit.value)) return "interrupted"
  return Result.isSuccess(exit.value.value) ? "counted" : `skipped as ${exit.value.value.failure}`
}

let deliveries = 0

/** Yields how the delivery ended, and whether its work failed. */
const deliverOnce = Effect.fnUntraced(function* (round: Round, batch: BatchRecord, plan: JobPlan, timeout: number) {
  const job = batch.jobs.get(plan.key)!
  const id = `delivery ${++deliveries}`
  const operation = batch.plan.transacts ? "transact" : "run"
  let hasWorkFailed = false
  const work = Effect.onError(workOf(round, batch, plan, id), (cause) => {
    hasWorkFailed = !Cause.hasInterrupts(cause)
    return recordFailure(job, cause)
  })
  const lastAttempt = plan.work === "failsForGood"
  const attemptJob = batch.plan.transacts ? Batch.transact : Batch.run
  const attempt = attemptJob({ batch: batch.plan.name, key: plan.key }, work, { lastAttempt })

  const timesOutAt = performance.now() + timeout
  const exit = yield* call(round.record, operation, attempt).pipe(
    Effect.onError((cause) => recordFailure(job, cause)),
    markedAs("job"),
    Effect.timeoutOption(timeout),
    Effect.exit
  )
  const overdue = performance.now() - timesOutAt
  if (overdue > 0) round.record.stops.push({ name: `interrupting ${operation}`, millis: overdue })
  const end = endOf(exit)
  job.deliveries.push({ id, end })
  return { end, isGivenUp: lastAttempt && hasWorkFailed && end === "error" }
})

const deliverUntilSettled = Effect.fnUntraced(function* (round: Round, batch: BatchRecord, plan: JobPlan) {
  for (let number = 1; ; number++) {
    const timeout = (number === 1 ? plan.firstTimeoutMillis : undefined) ?? number * timeoutMillis
    const { end, isGivenUp } = yield* deliverOnce(round, batch, plan, timeout)
    if (isGivenUp || end === "counted" || end.startsWith("skipped")) return
    yield* Effect.sleep(Math.min(500, 10 * 2 ** number))
  }
})

/** Delivers a job to the first worker, or to both if it is duplicated, and then its child to the other. */
export const deliver = Effect.fnUntraced(function* (
  round: Round,
  batch: BatchRecord,
  plan: JobPlan,
  [worker, other]: ReadonlyArray<Process>
) {
  const receivers = plan.isDuplicated ? [worker, other] : [worker]
  yield* Effect.forEach(receivers, ({ run }) => run(deliverUntilSettled(round, batch, plan)), { concurrency: 2 })
  if (plan.work === "addsChild") yield* other.run(deliverUntilSettled(round, batch, childOf(plan)))
})
