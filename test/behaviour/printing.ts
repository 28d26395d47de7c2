import { assert } from "@effect/vitest"
import { Effect } from "effect"
import { inspect } from "node:util"
import { failOne, park } from "../support/helpers.ts"

export const printing = (backend, test) => {
  const assertPrints = (self, expected) => {
    assert.deepStrictEqual(JSON.parse(JSON.stringify(self)), expected)
    assert.strictEqual(inspect(self), inspect(expected))
    for (const part of Object.entries(expected).flat()) assert.include(String(self), String(part))
  }
  const assertShows = (self, _id, state, count) =>
    Effect.map(self.snapshot, ({ name }) => assertPrints(self, { _id, name, state, count }))
  const options = { name: "uploads" }

  test("a latch prints its kind, name, state and count as they change", function* () {
    const latch = yield* backend.latch(2, options)
    yield* Effect.all([assertShows(latch, "CountdownLatch", "waiting", 2), latch.countDown])
    yield* Effect.all([assertShows(latch, "CountdownLatch", "waiting", 1), latch.countDown])
    yield* assertShows(latch, "CountdownLatch", "released", 0)
  })

  test("the other counters print the same way", function* () {
    const [event, group] = [yield* backend.event(3, options), yield* backend.group(0, options)]
    yield* Effect.all([event.cancel(), assertShows(event, "CountdownEvent", "cancelled", 3)])
    yield* Effect.all([failOne(group, "a"), assertShows(group, "WaitGroup", "failed", 0)])
    yield* Effect.all([Effect.flip(group.wait), assertShows(group, "WaitGroup", "released", 0)])
    yield* assertShows(yield* backend.shutdown(options), "ShutdownBarrier", "waiting", 1)
  })

  test("a barrier prints the parties that have not arrived", function* () {
    const barrier = yield* backend.barrier(3, options)
    yield* Effect.andThen(park(barrier), assertShows(barrier, "Barrier", "waiting", 2))
  })

  test("a pool prints its size, and its round prints as a counter", function* () {
    const pool = yield* backend.pool(2, options)
    const round = yield* pool.activate
    assertPrints(pool, { _id: "PoolBarrier", name: (yield* round.snapshot).name, size: 2 })
    yield* assertShows(round, "PoolBarrier", "waiting", 2)
  })
}
