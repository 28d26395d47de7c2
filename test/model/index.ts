/** Random programs against the reference models. Set MODEL_SEED and MODEL_RUNS to search further. */
import { describe, it } from "@effect/vitest"
import { Effect, Logger, ManagedRuntime } from "effect"
import { Phaser } from "effect-barriers"
import * as fc from "fast-check"
import * as Counters from "./counters.ts"
import * as Cycles from "./cycles.ts"
import { runProgram } from "./driver.ts"

const everywhere = {
  wait: 3,
  waitFor: 3,
  giveUp: 3,
  checkpoint: 2,
  fork: 3,
  succeed: 6,
  fail: 1,
  interrupt: 1,
  cancel: 1
}
const barrierSteps = { ...everywhere, reserve: 2, track: 2 }
const counterSteps = { ...barrierSteps, tryWait: 1 }

const subjects = (backend) => ({
  CountdownLatch: [backend.latch, Counters.Latch, { ...counterSteps, countDown: 2, arrive: 1 }],
  CountdownEvent: [
    backend.event,
    Counters.Event,
    { ...counterSteps, add: 2, increment: 1, signal: 2, decrement: 2, reset: 2, resetToCount: 1 }
  ],
  WaitGroup: [backend.group, Counters.Group, { ...counterSteps, add: 1, increment: 1, decrement: 3, reset: 2 }],
  ShutdownBarrier: [
    (_, options) => backend.shutdown(options),
    class extends Counters.Shutdown {
      override count = 1
    },
    { ...counterSteps, spawn: 2, done: 2, beginDrain: 2, isDraining: 1, fromJob: 6, fromEndedJob: 2 }
  ],
  PoolBarrier: [
    (size, options) => Effect.flatMap(backend.pool(size, options), (pool: any) => pool.activate),
    Counters.Round,
    counterSteps
  ],
  Barrier: [backend.barrier, Cycles.Barrier, { ...barrierSteps, wait: 8, reset: 2 }],
  ...(backend.hasPhaser && {
    Phaser: [() => Phaser.make(), Cycles.Phaser, { ...everywhere, wait: 8, checkpoint: 5, partyArrives: 6 }],
    "Phaser with an action": [
      () => Phaser.make({ action: Effect.void }),
      Cycles.Phaser,
      { ...everywhere, wait: 8, checkpoint: 5, partyArrives: 6 }
    ]
  })
})

const argument = fc.oneof({ weight: 20, arbitrary: fc.nat(4) }, fc.constant(Number.MAX_SAFE_INTEGER - 2))
const options = fc.record({
  onFailure: fc.constantFrom("collect", "failFast", "ignore"),
  onInterrupt: fc.constantFrom("withdraw", "withdraw", "break"),
  onLeave: fc.constantFrom("continue", "continue", "break"),
  whileDraining: fc.constantFrom("accept", "refuse")
})

export const models = (backend, runs: number) =>
  describe("agrees with its model", () => {
    for (const [kind, [make, Model, weights]] of Object.entries<any>(subjects(backend))) {
      const names = Object.entries<number>(weights).map(([name, weight]) => ({ weight, arbitrary: fc.constant(name) }))
      const program = fc.array(fc.tuple(fc.oneof(...names), argument), { maxLength: 40, size: "max" })

      it(`${kind}`, async () => {
        await using runtime = ManagedRuntime.make(backend.layer)
        const property = fc.asyncProperty(fc.nat(6), options, program, (size, policy, steps) => {
          const { onFailure, whileDraining, ...ofBarrier } = policy
          const chosen =
            kind === "Barrier" ? ofBarrier : kind === "ShutdownBarrier" ? { onFailure, whileDraining } : { onFailure }
          return Effect.flatMap(make(size, chosen), (self) => runProgram(self, new Model(size, chosen), steps)).pipe(
            Effect.scoped,
            // A lost wake-up shows as a hang, which this turns into a failure that shrinks.
            Effect.timeout("10 seconds"),
            Effect.provide(Logger.layer([])),
            (run) => runtime.runPromise(run as Effect.Effect<void>)
          )
        })
        await fc.assert(property, {
          seed: Number(process.env.MODEL_SEED ?? 1),
          numRuns: Number(process.env.MODEL_RUNS ?? runs)
        })
      })
    }
  })
