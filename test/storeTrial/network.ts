/** A proxy for each process, and the faults that strike them. Every fault is over, or can be got round, in seconds. */
import { Effect, FiberSet, Latch, Scope } from "effect"
import { type Fault, type FaultProxy, type ProxyConnection, scopedProxy } from "../support/proxy.ts"
import type { FaultKind, Plan } from "./plan.ts"
import type { TrialRecord } from "./record.ts"
import type { Servers } from "./servers.ts"
import { watchTraffic } from "./traffic.ts"

export const makeNetwork = Effect.fnUntraced(function* (plan: Plan, servers: Servers, record: TrialRecord) {
  const scope = yield* Effect.scope
  const episodes = yield* FiberSet.make()
  const runEpisode = yield* FiberSet.runtime(episodes)()
  const hasStruck = Latch.makeUnsafe(plan.faults.length === 0)
  const proxies: Array<FaultProxy> = []
  let port = "port" in servers.reach ? servers.reach.port : 0
  /** The faults that have yet to strike. */
  let waiting: Array<{ kind: FaultKind; afterCalls: number; at: RegExp; skip: number }> = []

  const after = (millis: number, action: () => unknown) => runEpisode(Effect.delay(Effect.sync(action), millis))
  const move = Effect.map(servers.switchOver, (replica) => {
    port = replica
    for (const proxy of proxies) proxy.moveTo(replica)
  })

  /** Starts the fault. One that concerns only this statement's connection is returned, for the proxy to apply. */
  const strike = (kind: FaultKind, proxy: FaultProxy): Fault | undefined => {
    switch (kind) {
      case "dropAll":
        proxy.cut()
        return undefined
      case "outage":
        proxy.goDown()
        after(1000, () => {
          proxy.isDown = false
        })
        return undefined
      case "silenceOpen":
        proxy.silence()
        return undefined
      case "partition":
        proxy.goSilent()
        after(3000, proxy.resume)
        return undefined
      case "stall":
        runEpisode(servers.stall(3000))
        return undefined
      case "move":
        runEpisode(move)
        return undefined
      default:
        return kind
    }
  }

  const faultAt = (statement: string, proxy: FaultProxy) => {
    const fault = waiting.find(({ afterCalls, at }) => record.endedCalls >= afterCalls && at.test(statement))
    if (fault === undefined) return undefined
    fault.skip--
    if (fault.skip >= 0) return undefined
    waiting = waiting.filter((other) => other !== fault)
    record.faultsStruck++
    hasStruck.openUnsafe()
    return strike(fault.kind, proxy)
  }

  /** Yields the URL for one more process. */
  const addProcess = Effect.gen(function* () {
    const proxy = yield* scopedProxy(port, plan.backend === "redis" ? "redis" : "postgres")
    proxy.moveTo(port)
    proxy.delay = plan.delayMillis
    proxies.push(proxy)
    const traffic = watchTraffic(record)

    // The application's own SQL is not on trial, so the network does for it what a careful application would:
    // it closes a connection on which that SQL has been refused by the old primary, or has met silence.
    proxy.onStatement = (statement: string, connection: ProxyConnection) => {
      const isRefusedWork = traffic.onStatement(statement, connection) !== "store" && statement === "ROLLBACK"
      return isRefusedWork && connection.port !== port ? "dropAfter" : faultAt(statement, proxy)
    }
    const closeStuck = () => proxy.cut((one) => one.isSilent && traffic.heldBy("application").includes(one))
    yield* Effect.forkScoped(Effect.forever(Effect.delay(Effect.sync(closeStuck), 500)))
    return proxy.url
  }).pipe(Scope.provide(scope))

  return {
    addProcess,
    armFaults: () => {
      waiting = plan.faults.map((fault) => ({ ...fault, afterCalls: record.endedCalls + fault.afterCalls }))
    },
    firstFault: hasStruck.await,
    /** Lets no further fault strike, and waits for those that are under way. */
    calm: Effect.suspend(() => {
      waiting = []
      return FiberSet.awaitEmpty(episodes)
    }),
    goSilent: () => proxies.forEach((proxy) => proxy.goSilent()),
    goDown: () => proxies.forEach((proxy) => proxy.goDown())
  }
})

export type Network = Effect.Success<ReturnType<typeof makeNetwork>>
