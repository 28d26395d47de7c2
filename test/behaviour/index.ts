/** The behaviour that every back end shares. A back end passes its constructors and the layer that they need. */
import { describe, it } from "@effect/vitest"
import { Effect } from "effect"
import { withLogs } from "../support/helpers.ts"
import { barrier } from "./barrier.ts"
import { checkpoints } from "./checkpoints.ts"
import { countdownEvent } from "./countdownEvent.ts"
import { countdownLatch } from "./countdownLatch.ts"
import { counting } from "./counting.ts"
import { drainFromJob } from "./drainFromJob.ts"
import { handles } from "./handles.ts"
import { input } from "./input.ts"
import { lateFailures } from "./lateFailures.ts"
import { members } from "./members.ts"
import { messages } from "./messages.ts"
import { monitor } from "./monitor.ts"
import { poolBarrier } from "./poolBarrier.ts"
import { printing } from "./printing.ts"
import { shutdownBarrier } from "./shutdownBarrier.ts"
import { startImmediately } from "./startImmediately.ts"
import { stops } from "./stops.ts"
import { waitGroup } from "./waitGroup.ts"
import { warnings } from "./warnings.ts"
import { whileDraining } from "./whileDraining.ts"
import { work } from "./work.ts"

const suites = {
  counting,
  checkpoints,
  countdownLatch,
  countdownEvent,
  waitGroup,
  shutdownBarrier,
  poolBarrier,
  barrier,
  monitor,
  drainFromJob,
  handles,
  input,
  lateFailures,
  members,
  messages,
  printing,
  startImmediately,
  stops,
  warnings,
  whileDraining,
  work
}

export const behaviour = (backend) => {
  const run = (body) => withLogs((logs) => Effect.scoped(Effect.gen(() => body({ logs }))))
  const test = (name, body) => it.effect(name, () => Effect.provide(run(body), backend.layer) as Effect.Effect<void>)
  for (const [name, suite] of Object.entries(suites)) describe(`${name}`, () => suite(backend, test))
}
