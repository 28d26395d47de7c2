import { Effect } from "effect"
import { beforeAll } from "vitest"
import { range } from "./helpers.ts"
import { soon, useRedis } from "./redisSuite.ts"

/** A cluster of three primaries for the tests of one suite. The first node has the first third of the slots. */
export const useCluster = () => {
  const nodes = range(3).map(() => useRedis(["--cluster-enabled", "yes", "--cluster-announce-ip", "127.0.0.1"]))
  const onEach = (...command) => Effect.promise(() => Promise.all(nodes.map((node) => node.command(...command))))

  const formCluster = Effect.gen(function* () {
    for (const [index, node] of nodes.entries()) {
      const slots = range(16384).filter((slot) => Math.floor((slot * 3) / 16384) === index)
      yield* Effect.promise(() => node.command("CLUSTER", "ADDSLOTS", ...slots))
      // With equal epochs the nodes would still be settling who wins a slot when the first one moves.
      yield* Effect.promise(() => node.command("CLUSTER", "SET-CONFIG-EPOCH", index + 1))
    }
    for (const { port } of nodes) yield* onEach("CLUSTER", "MEET", "127.0.0.1", port)
    yield* soon(onEach("CLUSTER", "INFO"), (infos) => infos.every((info) => info.includes("cluster_state:ok")))
  })

  beforeAll(() => Effect.runPromise(formCluster as Effect.Effect<void>))
  return { nodes, onEach }
}
