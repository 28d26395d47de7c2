// Heat diffusion on one thread and on several, with a barrier between steps. Run: npm run example:heat [threads]
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect, Schema } from "effect"
import { availableParallelism } from "node:os"
import { simulate } from "./simulate.ts"

const ThreadCount = Schema.FiniteFromString.check(Schema.isInt(), Schema.isBetween({ minimum: 1, maximum: 64 }))

Effect.gen(function* () {
  const threads = yield* Schema.decodeEffect(ThreadCount)(
    process.argv[2] ?? String(Math.min(availableParallelism(), 8))
  )
  const alone = yield* simulate(2048, 100, 1)
  const together = yield* simulate(2048, 100, threads)
  const same = together.grid.every((value, index) => value === alone.grid[index])
  yield* Console.log(`1 thread: ${alone.millis.toFixed(0)} ms. ${threads} threads: ${together.millis.toFixed(0)} ms.`)
  yield* Console.log(same ? "The results are identical." : "The results differ.")
}).pipe(NodeRuntime.runMain)
