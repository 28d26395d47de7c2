/**
 * A seeded trial of one `WaitGroup` on a pool. Each round runs a few jobs and waits. The wait is judged by what the
 * jobs say of themselves: it must end, must not succeed before every job is done, and must blame no healthy job.
 */
import { assert } from "@effect/vitest"
import { Effect, Exit, Fiber } from "effect"
import * as Threads from "effect-barriers/Threads"
import { range, reasonOf, seeded } from "../../support/helpers.ts"
import { bundled } from "../../support/processes.ts"
import { Progress } from "./poolJob.ts"

const hangLimit = "60 seconds"

const common = [{ act: "succeeds" }, { act: "succeeds" }, { act: "succeeds" }, { act: "fails" }]
/** The call has a timeout that falls at about the time when the job checks in. */
const racing = { act: "succeeds", races: true }
/** Each of these costs a thread. */
const rare = [
  { act: "exits" },
  { act: "gets stuck" },
  { act: "succeeds", delegates: true },
  { act: "fails", delegates: true },
  { act: "exits", delegates: true },
  { act: "gets stuck", delegates: true, exitsEarly: true }
]

export const makeJob = (plan, label: string, millis = 0) => ({
  ...plan,
  label,
  millis,
  file: bundled("poolJob"),
  progress: new Int32Array(new SharedArrayBuffer(4))
})
const progressOf = (job) => Atomics.load(job.progress, 0)

const until = Effect.fnUntraced(function* (test: () => boolean) {
  while (!test()) yield* Effect.sleep(2)
})

/** A timeout that falls only once the job is beyond help. Tinypool needs one for a thread that exits, too. */
const deadline = (job) =>
  until(
    () => progressOf(job) >= (job.act === "gets stuck" && !job.exitsEarly ? Progress.started : Progress.exiting)
  ).pipe(Effect.andThen(Effect.timeout(Effect.never, 100)))

const callOf = (pool, job) => {
  if (job.races) return Effect.timeout(pool.run(job), 2)
  const neverAnswers = job.act === "gets stuck" || (job.act === "exits" && !job.delegates)
  return neverAnswers ? Effect.raceFirst(pool.runAbortably(job), deadline(job)) : pool.run(job)
}

/** Starts the calls two at a time, so that a timeout seldom falls while its job is queued. */
const startCalls = (pool, jobs, shareFor) =>
  Effect.forEach(
    jobs,
    Effect.fnUntraced(function* (job: any) {
      const handle = yield* Threads.share(shareFor(job))
      const call = yield* Effect.forkScoped(callOf(pool, { ...job, handle }))
      yield* Threads.supervise(handle, call)
      return yield* Fiber.await(call)
    }),
    { concurrency: 2 }
  ).pipe(Effect.forkScoped)

/** Waits, and returns the labels that the wait blames. */
const judgeWait = Effect.fnUntraced(function* (group, jobs, calls) {
  const exit = yield* Effect.exit(group.waitFor(hangLimit))
  const unfinished = jobs.filter((job) => progressOf(job) !== Progress.done).map(({ label }) => label)
  const failures = Exit.isSuccess(exit) ? [] : (yield* reasonOf("CheckpointFailed", exit)).failures
  const blamed = failures.map(({ label }) => label)
  if (Exit.isSuccess(exit)) assert.isEmpty(unfinished, "the wait succeeded early")

  const exits: any = yield* Effect.timeout(Fiber.join(calls), hangLimit)
  const healthy = jobs.filter((job, index) => progressOf(job) === Progress.done && Exit.isSuccess(exits[index]))
  for (const { label } of healthy) assert.notInclude(blamed, label, "a healthy job was blamed")
  if (healthy.length === jobs.length) assert.isEmpty(blamed)
  return { blamed, unfinished, healthy: healthy.length }
})

const reserveAll = Effect.fnUntraced(function* (group, jobs) {
  const checkpoints = new Map()
  for (const job of jobs) checkpoints.set(job, yield* group.reserve({ label: job.label }))
  return (job) => checkpoints.get(job)
})

/** Each job gets a checkpoint. Then exactly the jobs that went wrong fail, and the group needs no reset. */
const checkpointRound = Effect.fnUntraced(function* (pool, group, jobs) {
  const calls = yield* startCalls(pool, jobs, yield* reserveAll(group, jobs))
  const result = yield* judgeWait(group, jobs, calls)
  assert.includeMembers(result.blamed, result.unfinished)
  assert.strictEqual(new Set(result.blamed).size, result.blamed.length, "a job was counted twice")
  assert.deepInclude(yield* group.snapshot, { state: "released", remaining: 0 })
  return result
})

/** Each job gets the group, and takes its own checkpoint. A dead worker then fails every wait until a reset. */
const groupRound = Effect.fnUntraced(function* (pool, group, jobs) {
  const hold = yield* group.reserve()
  const calls = yield* startCalls(pool, jobs, () => group)
  const haveBegun = () => calls.pollUnsafe() !== undefined || jobs.every((job) => progressOf(job) !== Progress.queued)
  const holder = yield* Effect.forkScoped(hold.use(until(haveBegun)))
  const result = yield* judgeWait(group, jobs, calls)
  yield* Fiber.join(holder)
  const allAnswered = jobs.every((job) => progressOf(job) >= Progress.failed)
  if (!allAnswered) return yield* Effect.as(group.reset(0), result)
  assert.sameMembers(result.blamed, result.unfinished)
  assert.deepInclude(yield* group.snapshot, { state: "released", remaining: 0 })
  return result
})

/** Starts jobs and resets the group under them. They run on into the next round, which they must not disturb. */
const abandonJobs = Effect.fnUntraced(function* (pool, group, jobs) {
  const calls = yield* startCalls(pool, jobs, yield* reserveAll(group, jobs))
  yield* Effect.andThen(Effect.sleep(2), group.reset(0))
  return calls
})

/** One round in `rareEvery` has a rare job. Returns how much happened. */
export const poolTrial = Effect.fnUntraced(function* (pool, { rareEvery, rounds, seed }) {
  const below = seeded(seed)
  const group = yield* Threads.waitGroup()
  const totals = { jobs: 0, healthy: 0, blamed: 0, rare: 0, resets: 0, recycles: 0 }
  const draw = (choices) => range(1 + below(8)).map(() => choices[below(choices.length)])
  const toJobs = (plans) => plans.map((plan) => makeJob(plan, `job ${totals.jobs++}`, below(5)))

  const round = Effect.fnUntraced(function* (index: number) {
    const sharesGroup = below(2) === 0
    // A call that times out leaves its job unsupervised, so only a checkpoint can be shared with such a call.
    const plans = draw(sharesGroup ? common : [...common, racing, racing, racing])
    if (index % rareEvery === 0) {
      const plan = { ...rare[totals.rare++ % rare.length], sharesCheckpoint: below(2) === 0 }
      plans.splice(below(plans.length + 1), 0, plan)
    }
    const resets = below(8) === 0
    const abandoned = resets ? yield* abandonJobs(pool, group, toJobs(draw([...common, racing]))) : undefined
    if (resets) totals.resets++

    const { blamed, healthy } = yield* (sharesGroup ? groupRound : checkpointRound)(pool, group, toJobs(plans))
    totals.blamed += blamed.length
    totals.healthy += healthy
    if (abandoned !== undefined) yield* Effect.timeout(Fiber.join(abandoned), hangLimit)
    if (index % (3 * rareEvery) === 1) {
      yield* pool.recycle
      totals.recycles++
    }
  }, Effect.scoped)

  for (const index of range(rounds)) {
    yield* Effect.onError(round(index), () => Effect.sync(() => console.error(`Seed ${seed}, round ${index}`)))
  }
  return totals
})
