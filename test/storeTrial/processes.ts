/** What stands for a process: a store, with a client and a proxy of its own. */
import { Context, Effect, Exit, Fiber, Layer, Schedule, Scope } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { clientAt } from "../support/redis.ts"
import { sqlAt } from "../support/sql.ts"
import type { Network } from "./network.ts"
import { leaseMillis, type Plan } from "./plan.ts"
import { call, type TrialRecord } from "./record.ts"
import type { Servers } from "./servers.ts"

/** "A few seconds", with room for a busy machine. It is half of `outageLimit`, and so tells the two apart. */
export const stopLimitMillis = 15_000

export interface Process {
  readonly run: <A, E>(effect: Effect.Effect<A, E, any>) => Effect.Effect<A, E>
}

/** What every part of the load is given. */
export interface Round {
  readonly plan: Plan
  readonly record: TrialRecord
  readonly prefix: string
  readonly workers: readonly [Process, Process]
}

/** Stops waiting after `stopLimitMillis`, also for an effect that cannot be interrupted. */
const withinStopLimit = (effect: Effect.Effect<unknown>) =>
  Effect.flatMap(Effect.forkDetach(effect), (fiber) => Effect.timeoutOption(Fiber.await(fiber), stopLimitMillis))

export const makeProcesses = (plan: Plan, servers: Servers, network: Network, record: TrialRecord) => {
  const clients = Scope.makeUnsafe("parallel")
  const stores = Scope.makeUnsafe("parallel")

  const clientLayer = (url: string): Layer.Layer<any, any> =>
    plan.backend === "redis" ? clientAt(url) : sqlAt(url, { maxConnections: plan.poolSize })
  /** node-redis waits for ever on a connection that falls silent in its handshake, before any store is involved. */
  const connectTo = (url: string) =>
    Effect.suspend(() => Layer.buildWithScope(Layer.fresh(clientLayer(url)), clients)).pipe(
      Effect.timeout("5 seconds"),
      Effect.retry(Schedule.spaced(100))
    )
  const connect: Effect.Effect<Context.Context<any>, any> = "client" in servers.reach
    ? Effect.succeed(servers.reach.client as Context.Context<any>)
    : Effect.flatMap(network.addProcess, connectTo)

  const start = Effect.fnUntraced(function* (processName: string) {
    const client = yield* connect
    const options = { prefix: servers.prefix, lease: leaseMillis, processName }
    const layer: Layer.Layer<any, any, any> =
      plan.backend === "redis" ? Distributed.layerRedis(options) : Distributed.layerSql(options)
    const starting = Effect.provideContext(Layer.buildWithScope(Layer.fresh(layer), stores), client)
    // As a supervisor would, it starts a process again that a fault kept from starting.
    const store = yield* Effect.retry(call(record, "start", starting), Schedule.spaced(100))
    const context = Context.merge(client, store)
    return { run: (effect) => Effect.provideContext(effect, context) } satisfies Process
  })

  const close = Effect.gen(function* () {
    const began = performance.now()
    yield* withinStopLimit(Scope.close(stores, Exit.void))
    record.stops.push({ name: "closing the layers", millis: performance.now() - began })
    // How a driver closes a silent connection is not on trial.
    network.goDown()
    yield* withinStopLimit(Scope.close(clients, Exit.void))
  })

  return { start, close }
}
