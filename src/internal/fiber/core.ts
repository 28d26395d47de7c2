/** The state of a primitive on fibers: a tally in a `Ref`, changed in place so that each change is one step. */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Ref from "effect/Ref"
import type { Failure } from "../../Checkpoint.ts"
import { Core, type Report } from "../core/core.ts"
import type { Ticket } from "../core/ticket.ts"
import { cancel, type Change, checkIn, checkInFailed, issue, type Verdict } from "../rules/changes.ts"
import { type Config, listLimit, listsLatestFailure, makeTally, seenSince, type Tally } from "../rules/tally.ts"

export interface FiberTally extends Tally {
  /** Whether there are observers. */
  watched: boolean
}

export abstract class FiberCore<A> extends Core<A, never> {
  readonly #state: Ref.Ref<FiberTally>
  /** The failures that stand and are listed, by number. */
  #failures: Map<number, Failure> | undefined
  #reason: string | undefined
  #leaver: string | undefined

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
    const verdict = change(tally, this.config, amount)
    if (change === cancel && verdict === "ok") this.#reason = reason
    this.#forget()
    this.changed()
    return verdict
  }

  issue(ticket: Ticket<never>): Verdict {
    const { tally } = this
    const verdict = issue(tally, this.config, 1)
    if (verdict === "ok") ticket.open(tally.epoch)
    this.#forget()
    this.notify()
    return verdict
  }

  /** Drops the failures that stand for no handle. */
  #forget(): void {
    if (this.#failures === undefined) return
    for (const number of this.#failures.keys()) {
      if (number > this.tally.kept) return
      this.#failures.delete(number)
    }
    this.#failures = undefined
  }

  settle(ticket: Ticket<never>, cause: Cause.Cause<unknown> | undefined, onLate?: () => void): boolean {
    if (this.tally.left === 0) this.#leaver = ticket.label
    if (cause === undefined) {
      checkIn(this.tally, this.config, ticket.epoch)
      this.changed()
    } else if (this.fail(checkInFailed, ticket.epoch, { label: ticket.label, cause }) !== "ok") {
      onLate?.()
    }
    return true
  }

  /** Applies a change that may record a failure. */
  protected fail(change: Change, amount: number, failure: Failure): Verdict {
    const { tally } = this
    const before = tally.failed
    const verdict = change(tally, this.config, amount)
    if (tally.failed > before && listsLatestFailure(tally)) (this.#failures ??= new Map()).set(tally.failed, failure)
    this.changed()
    return verdict
  }

  protected changed(): void {
    this.release()
    this.announce()
  }

  protected reportNow(since?: number): Report {
    const tally = seenSince(this.tally, since)
    const listed = Array.from(this.#failures ?? []).filter(([number]) => number > tally.cleared)
    const failures = listed.slice(0, listLimit).map(([, failure]) => failure)
    return { tally, reason: this.#reason, failures, leaver: this.#leaver }
  }

  report(since?: number): Effect.Effect<Report> {
    return Effect.sync(() => this.reportNow(since))
  }
}
