import { Effect } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { uniqueName } from "./redis.ts"

const joins = new WeakMap<object, Effect.Effect<any, any, any>>()

/** Joins a new name, and remembers how, for `again`. */
const create = (options, join: (name: string) => Effect.Effect<any, any, any>) =>
  Effect.suspend(() => {
    const joining = join(uniqueName(options?.name))
    return Effect.tap(joining, (self) => Effect.sync(() => joins.set(self, joining)))
  })

const sized = (join) => (size, options?) => create(options, (name) => join(name, size, options))

export const distributed = (layer) => ({
  layer,
  /** Another handle on a primitive, as another process would have. */
  again: (self) => joins.get(self)!,
  latch: sized(Distributed.countdownLatch),
  event: sized(Distributed.countdownEvent),
  pool: sized(Distributed.poolBarrier),
  barrier: sized(Distributed.barrier),
  shutdown: (options?) => create(options, (name) => Distributed.shutdownBarrier(name, options)),
  group: (count = 0, options?) =>
    Effect.tap(
      create(options, (name) => Distributed.waitGroup(name, options)),
      (group) => group.add(count)
    )
})
