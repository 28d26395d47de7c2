/** The cycle on threads. An arrival belongs to the next ending, and can be withdrawn only until that has happened. */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { Passage } from "../../Primitive.ts"
import type { Entry } from "../core/core.ts"
import { waiterLabel } from "../core/outcome.ts"
import type { AnyFiber } from "../core/step.ts"
import { arrive, withdraw } from "../rules/changes.ts"
import type { Config } from "../rules/tally.ts"
import type { Cell } from "./cell.ts"
import { ThreadCore } from "./core.ts"
import type { StateChange } from "./history.ts"
import type { Holdings } from "./holdings.ts"
import { Spinner } from "./spin.ts"

const arriveAndAwait: StateChange = (state, config) => {
  const verdict = arrive(state, config, 1)
  if (verdict === "ok") state.awaited = 1
  return verdict
}

const withdrawBefore: StateChange = (state, config, ending) =>
  state.endings < ending ? withdraw(state, config, 1) : "ended"

export class ThreadCycle extends ThreadCore<Passage> {
  readonly #spinner = new Spinner()
  /** The parked arrivals that `holdings` knows of. */
  #held = 0

  constructor(config: Config, cell: Cell, holdings?: Holdings) {
    super(config, cell, holdings)
    this.gate.withdraw = (cause) => this.#withdraw(cause)
  }

  enter(fiber: AnyFiber): Entry<Passage, never> {
    const entry = this.#arrive(fiber)
    this.changed()
    return entry
  }

  #arrive(fiber: AnyFiber): Entry<Passage, never> {
    const { cell } = this
    const { signals } = cell
    const verdict = this.commit(arriveAndAwait, 0)
    const { endings, generation, initial } = this.tally
    if (verdict === "ended") return this.failure()
    if (verdict === "zero") return Effect.succeed({ isLeader: true, generation: generation - 1 })

    const passage = Effect.succeed({ isLeader: false, generation })
    if (this.gate.size === 0 && this.#spinner.spin(cell, signals, initial)) this.look()
    if (this.tally.endings > endings) return this.outcomeOf(endings + 1) ?? passage
    return this.sit(fiber, endings + 1, passage)
  }

  #withdraw(cause: Cause.Cause<unknown>): boolean {
    return this.change(withdrawBefore, this.awaiting!.ending, { failure: { label: waiterLabel, cause } }) !== "ended"
  }

  override interestChanged(): void {
    if (this.gate.size !== this.#held) this.holdings?.add(this.gate.size - this.#held)
    this.#held = this.gate.size
    super.interestChanged()
  }
}
