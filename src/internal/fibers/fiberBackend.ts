/**
 * A primitive on fibers: a tally in a `Ref`, and a gate of `Deferred`s.
 *
 * The tally is changed in place, and not through `Ref.update`. Fibers share one thread and a rule is synchronous, so a
 * change is atomic either way. In place, it allocates no copy, can be made from a callback or a fiber's observer, and
 * happens in the same step as the opening of the gate, so that no interruption can come between the two. The price is
 * that whoever keeps a tally for later must copy it, as `reportNow` does.
 */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Ref from "effect/Ref"
import type { Failure } from "../../Checkpoint.ts"
import { type Change, type ChangeName, type Config, type Report, stateOf, type Verdict } from "../rules/rules.ts"
import { listsLatestFailure, makeTally, type Tally } from "../rules/tally.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import type { Backend, Counted, Listener, WaitFailure, Waiting } from "../core/backend.ts"
import { Gate } from "../core/gate.ts"
import { failWith, succeedWith } from "../core/outcome.ts"

interface FiberTally extends Tally {
  /**
   * Whether the handle has observers. It is kept here so that `countDown` reads one object, which is a fifth faster.
   */
  watched: boolean
}

/** While the count is above 1, a count-down ends no wait, so it skips the rules unless the handle has observers. */
const countDown = (backend: FiberBackend<unknown>, tally: FiberTally) => (): void => {
  if (tally.count > 1 && tally.watched === false) tally.count--
  else backend.apply("subtract", 1)
}

export class FiberBackend<A> implements Backend<A, never> {
  readonly config: Config
  readonly identity: unknown = this
  /** The `Handle` sets this when it is made. */
  listener!: Listener<never>
  /** The sum of the waiters at `gate` and at the gates of subclasses. */
  protected readonly total: { waiters: number } = { waiters: 0 }
  /** Where fibers wait for the next outcome. It has waiters only while the state is `"waiting"`. */
  protected gate: Gate<A, WaitFailure> = new Gate(this.total)
  readonly #ref: Ref.Ref<FiberTally>
  /** The failures that stand and are listed, by number. */
  #failures: Map<number, Failure> | undefined
  #reason: string | undefined
  #leaver: string | undefined

  constructor(config: Config, count: number) {
    this.config = config
    this.#ref = Ref.makeUnsafe<FiberTally>({ ...makeTally(count), watched: false })
  }

  get tally(): FiberTally {
    return Ref.getUnsafe(this.#ref)
  }

  get waiters(): number {
    return this.total.waiters
  }

  interestChanged(): void {
    this.tally.watched = this.listener.blocked + this.listener.watchers > 0
  }

  makeCountDown(): () => void {
    return countDown(this as FiberBackend<unknown>, this.tally)
  }

  apply(name: ChangeName, amount: number, reason?: string, enclosing?: Counted): Verdict {
    const { config, tally } = this
    // A primitive's members ask only for changes that its rules have.
    const change = config.rules.changes[name]!
    const verdict = change(tally, config, amount, enclosing !== undefined)
    if (name === "cancel" && verdict === "ok") this.#reason = reason
    // On fibers there is only one handle, so nobody is owed a failure that has been cleared.
    this.#failures?.forEach((_, number, failures) => {
      if (number <= tally.cleared) failures.delete(number)
    })
    this.changed()
    return verdict
  }

  issue(checkpoint: Counted, enclosing?: Counted): Verdict {
    const { config, tally } = this
    const verdict = config.rules.issue(tally, config, 1, enclosing !== undefined)
    checkpoint.epoch = tally.epoch
    // An issue ends no wait, so it is news only to observers and to the stall warning.
    if (tally.watched || this.total.waiters > 0) this.listener.changed()
    return verdict
  }

  settle({ epoch, label }: Counted, cause: Cause.Cause<unknown> | undefined, onLate?: () => void): boolean {
    const { config, tally } = this
    // At a barrier, the first checkpoint to settle sets `tally.left`, so `#leaver` keeps that checkpoint's label.
    if (tally.left === 0) this.#leaver = label
    if (cause === undefined) {
      config.rules.checkIn(tally, config, epoch)
      this.changed()
    } else {
      const verdict = this.fail(config.rules.fail, epoch, { label, cause })
      if (verdict !== "ok") onLate?.()
    }
    return true
  }

  /** Applies a change that may record a failure. */
  protected fail(change: Change, amount: number, failure: Failure): Verdict {
    const { tally } = this
    const before = tally.failed
    const verdict = change(tally, this.config, amount)
    if (tally.failed > before && listsLatestFailure(tally)) {
      this.#failures ??= new Map()
      this.#failures.set(tally.failed, failure)
    }
    this.changed()
    return verdict
  }

  enter(fiber: AnyFiber): Waiting<A, never> {
    const { config, tally } = this
    const { generation } = tally
    const verdict = config.rules.enter(tally, config, 1)
    if (verdict === "ok") return this.gate.add(fiber)
    if (verdict === "zero") return this.pass(generation, fiber)
    this.changed()
    return failWith(this, this.reportNow())
  }

  /** Lets the fiber through, with all who were waiting for it. */
  protected pass(generation: number, _fiber: AnyFiber): Waiting<A, never> {
    this.gate.open(succeedWith(this.config, generation, false))
    this.listener.changed()
    return succeedWith(this.config, generation, true)
  }

  /** Opens the gate if the change has decided the outcome, and tells the handle. */
  protected changed(): void {
    const { config, tally } = this
    if (this.gate.size > 0) {
      config.rules.whileAwaited?.(tally, config)
      const state = stateOf(tally, config)
      if (state === "released") this.gate.open(succeedWith(config, tally.generation, false))
      else if (state !== "waiting") this.gate.open(failWith(this, this.reportNow()))
    }
    this.listener.changed()
  }

  read(): Effect.Effect<Tally> {
    return Ref.get(this.#ref)
  }

  protected reportNow(): Report {
    const failures = Array.from(this.#failures?.values() ?? [])
    return { tally: { ...this.tally }, reason: this.#reason, failures, leaver: this.#leaver }
  }

  report(): Effect.Effect<Report> {
    return Effect.sync(() => this.reportNow())
  }
}
