/** The counter on threads. */
import * as Effect from "effect/Effect"
import type { Entry } from "../core/core.ts"
import type { AnyFiber } from "../core/step.ts"
import { seal } from "../rules/changes.ts"
import { isWaiting, stateOf } from "../rules/tally.ts"
import { ThreadCore } from "./core.ts"
import type { StateChange } from "./history.ts"

const beginWait: StateChange = (state, config) => {
  seal(state, config, 0)
  if (!isWaiting(state, config)) return "ended"
  state.awaited = 1
  return "ok"
}

export class ThreadCounter extends ThreadCore<void> {
  enter(fiber: AnyFiber): Entry<void, never> {
    const entry =
      this.commit(beginWait, 0) === "ok"
        ? this.sit(fiber, this.tally.endings + 1, Effect.void)
        : stateOf(this.tally, this.config) === "released"
          ? Effect.void
          : this.failure()
    this.changed()
    return entry
  }

  /** Only the owner waits on a round, so only the owner can see that it has run out of checkpoints under a wait. */
  protected override changed(): void {
    if (this.gate.size > 0 && this.config.checkpoints === "rationed" && this.tally.open === 0) this.commit(seal, 0)
    super.changed()
  }
}
