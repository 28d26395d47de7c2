import { Effect } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { uniqueName } from "./redis.ts"

const sized = (join) => (size, options?) => Effect.suspend(() => join(uniqueName(options?.name), size, options))

export const distributed = (layer) => ({
  layer,
  latch: sized(Distributed.countdownLatch),
  event: sized(Distributed.countdownEvent),
  pool: sized(Distributed.poolBarrier),
  barrier: sized(Distributed.barrier),
  shutdown: (options?) => Effect.suspend(() => Distributed.shutdownBarrier(uniqueName(options?.name), options)),
  group: (count = 0, options?) =>
    Effect.tap(
      Effect.suspend(() => Distributed.waitGroup(uniqueName(options?.name), options)),
      (group) => group.add(count)
    )
})
