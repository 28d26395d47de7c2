/** The counter on fibers. Its waiters are parked only while the state is `"waiting"`. */
import * as Effect from "effect/Effect"
import type { Entry, WaitFailure } from "../core/core.ts"
import { Gate } from "../core/gate.ts"
import { failWith } from "../core/outcome.ts"
import type { AnyFiber } from "../core/step.ts"
import { seal, subtract } from "../rules/changes.ts"
import { stateOf } from "../rules/tally.ts"
import { FiberCore, type FiberTally } from "./core.ts"

/** Above one, a count-down decides nothing. It reads one object, which is a fifth faster than two. */
const countDown = (counter: FiberCounter, tally: FiberTally) => (): void => {
  if (tally.count > 1 && tally.watched === false) tally.count--
  else counter.apply(subtract, 1)
}

export class FiberCounter extends FiberCore<void> {
  readonly #gate = new Gate<void, WaitFailure>()

  get waiters(): number {
    return this.#gate.size
  }

  override makeCountDown(): () => void {
    return countDown(this, this.tally)
  }

  enter(fiber: AnyFiber): Entry<void, never> {
    this.apply(seal, 0)
    return this.#outcome() ?? this.#gate.sit(fiber)
  }

  #outcome(): Effect.Effect<void, WaitFailure> | undefined {
    const state = stateOf(this.tally, this.config)
    if (state === "waiting") return undefined
    return state === "released" ? Effect.void : failWith(this, this.reportNow())
  }

  protected release(): void {
    if (this.#gate.size === 0) return
    seal(this.tally, this.config, 0)
    const outcome = this.#outcome()
    if (outcome !== undefined) this.#gate.open(outcome)
  }
}
