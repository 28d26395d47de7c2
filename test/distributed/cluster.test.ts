import { assert, it } from "@effect/vitest"
import { Context, Effect, Fiber, Layer } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { layerCluster } from "../../docs/examples/cluster.ts"
import { park, range } from "../support/helpers.ts"
import { describeWithRedis, soon, useRedis } from "../support/redisSuite.ts"

describeWithRedis("on a three-node Redis Cluster", () => {
  const nodes = range(3).map(() => useRedis(["--cluster-enabled", "yes", "--cluster-announce-ip", "127.0.0.1"]))
  const onEach = (...command) => Effect.promise(() => Promise.all(nodes.map((node) => node.command(...command))))

  const formCluster = Effect.gen(function* () {
    for (const [index, node] of nodes.entries()) {
      const slots = range(16384).filter((slot) => Math.floor((slot * 3) / 16384) === index)
      yield* Effect.promise(() => node.command("CLUSTER", "ADDSLOTS", ...slots))
    }
    for (const { port } of nodes) yield* onEach("CLUSTER", "MEET", "127.0.0.1", port)
    yield* soon(onEach("CLUSTER", "INFO"), (infos) => infos.every((info) => info.includes("cluster_state:ok")))
  })

  it.live("latches and barriers work between two clients, with each name on one slot", () =>
    Effect.gen(function* () {
      yield* formCluster
      const connect = Layer.build(Layer.provide(Distributed.layerRedis(), layerCluster(nodes.map(({ url }) => url))))
      const stores = (yield* Effect.replicateEffect(connect, 2)).map(Context.get(Distributed.Store))
      const onBoth = (join) =>
        Effect.forEach(stores, (store) => Effect.provideService(join, Distributed.Store, store)) as any

      const names = ["{", "}", "{}", "a{b}c", "a:b c", "名前", ...range(10).map(String)]
      for (const name of names) {
        const [here, there] = yield* onBoth(Distributed.countdownLatch(name, 10 ** 15))
        const waiter = yield* park(here)
        yield* Effect.all([there.track(there.arrive(10 ** 15 - 1)), Fiber.join(waiter)])

        const parties = yield* onBoth(Distributed.barrier(`${name} barrier`, 2))
        const passages = yield* Effect.forEach(parties, ({ wait }: any) => Effect.replicateEffect(wait, 2), {
          concurrency: 2
        })
        assert.sameMembers(
          passages.flat().flatMap((one: any) => (one.isLeader ? [one.generation] : [])),
          [0, 1]
        )
      }
      const keys = yield* onEach("KEYS", "*:state")
      assert.deepStrictEqual([keys.flat().length, keys.every((some) => some.length > 0)], [2 * names.length, true])
    })
  )
})
