/** One round of the trial: a burst of attempts, then the whole load under the faults, then the closing of every layer. */
import { Cause, Effect, Fiber, Logger, Schedule } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { burst, inspectAll, makeBatchLoad } from "./batches.ts"
import { crowd, eventLoad, groupLoad, latchLoad } from "./counting.ts"
import { makeNetwork, type Network } from "./network.ts"
import type { Plan } from "./plan.ts"
import { makeProcesses, type Process, type Round } from "./processes.ts"
import { makeRecord, type TrialRecord } from "./record.ts"
import { serversFor, type SharedPostgres } from "./servers.ts"

/** It is longer than `outageLimit`, and than the longest backoff of a finishing step. */
const hangMillis = 75_000

/** A round may be slow. It hangs when no call succeeds any more. */
const failOnHang = (record: TrialRecord) => {
  const hangs = () => performance.now() - record.progressAt > hangMillis
  return Effect.andThen(Effect.repeat(Effect.sleep(1000), { until: hangs }), Effect.fail("a hang"))
}

const recordAbort = (record: TrialRecord, part: string) => (cause: Cause.Cause<unknown>) =>
  Effect.sync(() => record.aborted.push(`${part} ended early with ${String(Cause.squash(cause))}`))

const runLoad = Effect.fnUntraced(function* (
  round: Round,
  network: Network,
  startOperator: Effect.Effect<Process, any>
) {
  /** An error ends one part, and the others go on. */
  const part = (name: string, effect: Effect.Effect<unknown, unknown, any>) =>
    Effect.catchCause(effect, recordAbort(round.record, name))
  yield* part("the burst", burst(round))

  const batches = makeBatchLoad(round)
  yield* batches.consume
  network.armFaults()
  const application = yield* Effect.forkDetach(crowd(round))
  yield* Effect.addFinalizer(() => Effect.sync(() => application.interruptUnsafe()))
  const operator = yield* Effect.forkChild(Effect.andThen(network.firstFault, startOperator))
  const watching = Effect.flatMap(Fiber.join(operator), (process) =>
    Effect.repeat(inspectAll(round, process), Schedule.spaced(300))
  )
  yield* Effect.forkChild(part("the operator", watching))

  const parts = { batches: batches.run, latch: latchLoad(round), group: groupLoad(round), event: eventLoad(round) }
  yield* Effect.forEach(Object.entries(parts), ([name, load]) => part(name, load), { concurrency: "unbounded" })
  application.interruptUnsafe()
  yield* network.calm
  yield* part(
    "the last look",
    Effect.flatMap(Fiber.join(operator), (process) => inspectAll(round, process))
  )
}, Effect.scoped)

/** Leaves each worker with a checkpoint that it holds, and a request that will never be answered. */
const fallSilent = Effect.fnUntraced(function* ({ workers }: Round, network: Network) {
  const holding = Effect.tap(Distributed.waitGroup("held"), (group) => group.reserve())
  const groups = yield* Effect.forEach(workers, ({ run }) => run(holding))
  network.goSilent()
  for (const group of groups) yield* Effect.forkDetach(Effect.ignore(group.increment))
  yield* Effect.sleep(50)
})

export const runRound = (plan: Plan, shared: SharedPostgres, loggers: Array<Logger.Logger<unknown, unknown>> = []) =>
  Effect.gen(function* () {
    const record = makeRecord()
    const servers = yield* serversFor(plan, shared)
    const network = yield* makeNetwork(plan, servers, record)
    const processes = makeProcesses(plan, servers, network, record)
    const workers = [yield* processes.start("worker 1"), yield* processes.start("worker 2")] as const
    const round = { plan, record, prefix: servers.prefix, workers }

    const ending = plan.closesInSilence ? fallSilent(round, network) : Effect.void
    // Detached, since a load that hangs may not be interruptible either.
    const load = yield* Effect.forkDetach(Effect.andThen(runLoad(round, network, processes.start("operator")), ending))
    yield* Effect.catchCause(Effect.raceFirst(Fiber.join(load), failOnHang(record)), recordAbort(record, "the load"))
    // What fails from here on fails because its layer closes.
    const seen: TrialRecord = { ...record, openCalls: new Set(record.openCalls), failedCalls: [...record.failedCalls] }
    load.interruptUnsafe()
    yield* processes.close
    return { ...seen, ledger: yield* servers.readLedger }
  }).pipe(Effect.scoped, Effect.provide(Logger.layer(loggers))) as Effect.Effect<TrialRecord>
