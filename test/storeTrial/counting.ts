/** The load of counting primitives, each shared by both workers, and the application's own transactions. */
import { Effect, Exit, Fiber } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { SqlClient } from "effect/sql/SqlClient"
import { upTo } from "./plan.ts"
import type { Round } from "./processes.ts"
import { call } from "./record.ts"
import { markedAs } from "./traffic.ts"

const all = { concurrency: "unbounded" } as const

const joinInBoth = <A>({ record, workers }: Round, joining: Distributed.Joined<A>) =>
  Effect.forEach(workers, ({ run }) => run(call(record, "join", joining)))

/** Labelled pieces of work, which start and end at different times so that a fault finds some at each stage. */
const makePieces = ({ plan, record }: Round, primitive: string, failing?: string) => {
  const labels = upTo(plan.pieces).map((index) => `piece ${index}`)
  const unfinished = new Set(labels)
  const failed: Array<string> = []
  return {
    labels,
    work: Effect.fnUntraced(function* (label: string, index: number) {
      yield* Effect.sleep(40 * index)
      if (label === failing) yield* Effect.fail("planned")
      unfinished.delete(label)
    }),
    recordExit: (label: string, exit: Exit.Exit<unknown, unknown>) => Exit.isFailure(exit) && failed.push(label),
    recordWait: Effect.fnUntraced(function* (wait: Effect.Effect<void, any>) {
      const blamed = yield* call(record, "wait", wait).pipe(
        Effect.as([]),
        Effect.catchTag("WaitError", ({ reason }) => Effect.succeed(reason.failures.map(({ label }) => label)))
      )
      record.waits.push({ primitive, blamed, unfinished: Array.from(unfinished), failed })
    })
  }
}

export const latchLoad = Effect.fnUntraced(function* (round: Round) {
  const { plan, record } = round
  const latches = yield* joinInBoth(round, Distributed.countdownLatch("latch", plan.pieces, { onFailure: "collect" }))
  const pieces = makePieces(round, "the latch", plan.latchFails ? "piece 3" : undefined)
  const track = Effect.fnUntraced(function* (label: string, index: number) {
    yield* Effect.sleep(20 * index)
    const tracking = latches[index % 2].track(pieces.work(label, index), { label })
    pieces.recordExit(label, yield* Effect.exit(call(record, "track", tracking)))
  })
  yield* Effect.all(
    [Effect.forEach(pieces.labels, track, all), ...latches.map(({ wait }) => pieces.recordWait(wait))],
    all
  )
}, Effect.scoped)

export const groupLoad = Effect.fnUntraced(function* (round: Round) {
  const groups = yield* joinInBoth(round, Distributed.waitGroup("group", { onFailure: "collect" }))
  const pieces = makePieces(round, "the wait group")
  const fork = (label: string, index: number) =>
    call(round.record, "fork", groups[index % 2].fork(pieces.work(label, index), { label }))
  const fibers = yield* Effect.forEach(pieces.labels, fork, all)
  yield* pieces.recordWait(groups[0].wait)
  for (const [index, fiber] of fibers.entries()) {
    pieces.recordExit(pieces.labels[index], yield* Effect.exit(call(round.record, "track", Fiber.join(fiber))))
  }
}, Effect.scoped)

/** Nothing but the store's memory of a request keeps a bare count from being applied twice. */
export const eventLoad = Effect.fnUntraced(function* (round: Round) {
  const { plan, record } = round
  const left = 1000
  const events = yield* joinInBoth(round, Distributed.countdownEvent("event", left + plan.pieces))
  const decrement = (index: number) => Effect.delay(call(record, "decrement", events[index % 2].decrement), 50 * index)
  yield* Effect.forEach(upTo(plan.pieces), decrement, all)
  record.counts.push({ primitive: "the event", expected: left, actual: yield* call(record, "count", events[0].count) })
}, Effect.scoped)

/** It is longer than `outageLimit`, so a call that is starved has failed by then. */
const longestCrowd = "40 seconds"

/** Keeps the workers' pools full, with a queue behind them. */
export const crowd = ({ plan, record, workers }: Round) => {
  const transaction = SqlClient.use((sql) => sql.withTransaction(Effect.sleep(plan.crowd.holdMillis))).pipe(
    Effect.andThen(Effect.sync(() => record.applicationCommits++)),
    Effect.catchCause(() => Effect.sleep(100)),
    markedAs("application")
  )
  const callers = Effect.forEach(upTo(plan.crowd.callers), () => Effect.forever(transaction), all)
  const pools = { postgres: workers, sqlite: [workers[0]], redis: [] }[plan.backend]
  return Effect.timeoutOption(
    Effect.forEach(pools, ({ run }) => run(callers), all),
    longestCrowd
  )
}
