/** The state of a primitive on fibers: a tally in a `Ref`, changed in place so that each change is one step. */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Ref from "effect/Ref"
import type { Failure } from "../../Checkpoint.ts"
import { Core, type Report } from "../core/core.ts"
import type { Ticket } from "../core/ticket.ts"
import { cancel, type Change, checkIn, checkInFailed, issue, type Verdict } from "../rules/changes.ts"
import { type Config, listsLatestFailure, makeTally, type Tally } from "../rules/tally.ts"

export interface FiberTally extends Tally {
  /** Whether there are observers. */
  watched: boolean
}

export abstract class FiberCore<A> extends Core<A, never> {
  readonly #state: Ref.Ref<FiberTally>
  /** The failures that stand and are listed, by number. */
  #failures: Map<number, Failure> | undefined
  #reason: string | undefined

  constructor(config: Config, count: number) {
    super(config)
    this.#state = Ref.makeUnsafe<FiberTally>({ ...makeTally(count), watched: false })
  }

  /** Opens the gates that the latest change has decided. */
  protected abstract release(): void

  get tally(): FiberTally {
    return Ref.getUnsafe(this.#state)
  }

  override interestChanged(): void {
    this.tally.watched = this.observers !== undefined
  }

  apply(change: Change, amount: number, reason?: string): Verdict {
    const { tally } = this
    const { cleared } = tally
    const verdict = change(tally, this.config, amount)
    if (change === cancel && verdict === "ok") this.#reason = reason
    if (tally.cleared > cleared) {
      this.#failures?.forEach((_, number, failures) => number <= tally.cleared && failures.delete(number))
    }
    this.changed()
    return verdict
  }

  issue(ticket: Ticket<never>): Verdict {
    const { tally } = this
    const verdict = issue(tally, this.config, 1)
    if (verdict === "ok") ticket.open(tally.epoch)
    this.notify()
    return verdict
  }

  settle(ticket: Ticket<never>, cause: Cause.Cause<unknown> | undefined): boolean {
    if (cause === undefined) {
      checkIn(this.tally, this.config, ticket.epoch)
      this.changed()
    } else {
      this.fail(checkInFailed, ticket.epoch, { label: ticket.label, cause })
    }
    return true
  }

  /** Applies a change that may record a failure. */
  protected fail(change: Change, amount: number, failure: Failure): void {
    const { tally } = this
    const before = tally.failed
    change(tally, this.config, amount)
    if (tally.failed > before && listsLatestFailure(tally)) (this.#failures ??= new Map()).set(tally.failed, failure)
    this.changed()
  }

  protected changed(): void {
    this.release()
    this.announce()
  }

  protected reportNow(): Report {
    return { tally: { ...this.tally }, reason: this.#reason, failures: [...(this.#failures?.values() ?? [])] }
  }

  report(): Effect.Effect<Report> {
    return Effect.sync(() => this.reportNow())
  }
}
