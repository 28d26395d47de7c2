/** The behaviour that every back end shares. A back end passes its constructors and the layer that they need. */
import { describe, it } from "@effect/vitest"
import { Effect } from "effect"
import { barrier } from "./barrier.ts"
import { checkpoints } from "./checkpoints.ts"
import { countdownEvent } from "./countdownEvent.ts"
import { countdownLatch } from "./countdownLatch.ts"
import { counting } from "./counting.ts"
import { monitor } from "./monitor.ts"
import { poolBarrier } from "./poolBarrier.ts"
import { shutdownBarrier } from "./shutdownBarrier.ts"
import { waitGroup } from "./waitGroup.ts"

const suites = {
  counting,
  checkpoints,
  countdownLatch,
  countdownEvent,
  waitGroup,
  shutdownBarrier,
  poolBarrier,
  barrier,
  monitor
}

export const behaviour = (backend) => {
  const test = (name, body) =>
    it.effect(name, () => Effect.provide(Effect.scoped(Effect.gen(body)), backend.layer) as Effect.Effect<void>)
  for (const [name, suite] of Object.entries(suites)) describe(`${name}`, () => suite(backend, test))
}
