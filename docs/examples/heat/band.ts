import * as Effect from "effect/Effect"
import type { Barrier } from "effect-barriers/Barrier"
import { advance, type Plate } from "./grid.ts"

export interface Band {
  readonly plate: Plate
  readonly steps: number
  readonly band: number
  readonly bands: number
}

/** What each thread does. The first wait lines the threads up, and each later one ends a step. */
export const runBand = Effect.fnUntraced(function* (barrier: Barrier, { band, bands, plate, steps }: Band) {
  yield* barrier.wait
  const start = performance.now()
  for (let step = 0; step < steps; step++) {
    advance(plate, step, band, bands)
    yield* barrier.wait
  }
  return performance.now() - start
})
