import { Layer } from "effect"
import { Barrier, CountdownEvent, CountdownLatch, PoolBarrier, ShutdownBarrier, WaitGroup } from "effect-barriers"

export const fibers = {
  layer: Layer.empty,
  inProcess: true,
  hasPhaser: true,
  latch: CountdownLatch.make,
  event: CountdownEvent.make,
  group: WaitGroup.make,
  shutdown: ShutdownBarrier.make,
  pool: PoolBarrier.make,
  barrier: Barrier.make
}
