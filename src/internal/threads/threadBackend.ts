/**
 * A primitive on threads. This thread's fibers wait at a local gate, which opens when the shared state shows their
 * ending. An arrival belongs to the next ending, and can be withdrawn only until that has happened.
 */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { type ChangeName, type Config, asEnclosed, type Report, type Verdict } from "../rules/rules.ts"
import { isSameTally, seenSince } from "../rules/tally.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import type { Backend, Counted, Listener, WaitFailure, Waiting } from "../core/backend.ts"
import { Gate } from "../core/gate.ts"
import { failWith, succeedWith, waiterLabel } from "../core/outcome.ts"
import { commit, endingOf, type Explanation, reportOf, type StateChange } from "./commit.ts"
import { SharedCheckpoints, type Status } from "./sharedCheckpoints.ts"
import type { SharedState, ThreadTally } from "./sharedState.ts"
import { setBlocked, setListening } from "./signals.ts"
import { Spinner } from "./spin.ts"
import type { WorkerRecord } from "./workerRecord.ts"

const enter: StateChange = (state, config) => {
  const verdict = config.rules.enter(state, config, 1)
  if (verdict === "ok") state.awaited = 1
  return verdict
}

const withdrawBefore: StateChange = (state, config, ending) =>
  state.endings < ending ? config.rules.withdraw!(state, config, 1) : "ended"

export class ThreadBackend<A> implements Backend<A, never> {
  readonly config: Config
  readonly identity: bigint
  readonly shared: SharedState
  readonly sharedCheckpoints: SharedCheckpoints = new SharedCheckpoints()
  listener!: Listener<never>
  tally: ThreadTally
  readonly #gate = new Gate<A, WaitFailure>()
  /** Absent on the thread that made the primitive. */
  readonly #record: WorkerRecord | undefined
  readonly #spinner = new Spinner()
  /** The ending that the gate's waiters await, and what they get if it is a success. */
  #awaiting: { readonly ending: number; readonly success: Effect.Effect<A> } | undefined
  #interest = { arrivals: 0, blocked: false, listening: false, watching: false }

  constructor(config: Config, shared: SharedState, record?: WorkerRecord) {
    this.config = config
    this.identity = shared.id
    this.shared = shared
    this.tally = shared.read()
    this.#record = record
    if (config.rules.withdraw === undefined) return
    this.#gate.withdraw = (cause) =>
      this.change(withdrawBefore, this.#awaiting!.ending, { failure: { label: waiterLabel, cause } }) !== "ended"
  }

  get waiters(): number {
    return this.#gate.size
  }

  /** Call `#changed` next. */
  #commit(change: StateChange, amount: number, explanation: Explanation = {}): Verdict {
    const { before, state, verdict } = commit(this.shared, this.config, change, amount, explanation)
    if (state.count < before.count) this.#record?.mark("counted")
    this.#see(state)
    return verdict
  }

  /** Call `#changed` next. */
  #see(state: ThreadTally): void {
    const awaiting = this.#awaiting
    this.tally = state
    if (awaiting === undefined || state.endings < awaiting.ending) return
    this.#awaiting = undefined
    if (this.#gate.size > 0) this.#gate.open(this.#failureOf(awaiting.ending) ?? awaiting.success)
  }

  #failureOf(ending: number): Effect.Effect<never, WaitFailure> | undefined {
    const report = endingOf(this.shared, this.config, this.tally, ending)
    return report && failWith(this, report)
  }

  #changed(): void {
    const { whileAwaited } = this.config.rules
    // Only this thread knows that someone is still waiting. Trying it on a copy saves most commits.
    if (this.#gate.size > 0 && whileAwaited?.({ ...this.tally }, this.config, 0) === "ok") this.#commit(whileAwaited, 0)
    this.interestChanged()
    this.listener.changed()
  }

  change(change: StateChange, amount: number, explanation?: Explanation): Verdict {
    const verdict = this.#commit(change, amount, explanation)
    this.#changed()
    return verdict
  }

  apply(name: ChangeName, amount: number, reason?: string, enclosing?: Counted): Verdict {
    const change = this.config.rules.changes[name]!
    return this.change(enclosing ? asEnclosed(change) : change, amount, { reason })
  }

  issue(checkpoint: Counted, enclosing?: Counted): Verdict {
    const { issue } = this.config.rules
    this.#record?.addCheckpoint(checkpoint)
    const verdict = this.#commit(enclosing ? asEnclosed(issue) : issue, 1)
    checkpoint.epoch = this.tally.epoch
    if (verdict !== "ok") this.#record?.removeCheckpoint(checkpoint)
    this.#changed()
    return verdict
  }

  settle(checkpoint: Counted, cause: Cause.Cause<unknown> | undefined, onLate?: () => void): boolean {
    const { epoch, label } = checkpoint
    let verdict: Verdict | undefined
    const count = (): void => {
      verdict =
        cause === undefined
          ? this.#commit(this.config.rules.checkIn, epoch, { leaver: label })
          : this.#commit(this.config.rules.fail, epoch, { failure: { label, cause } })
    }
    const settled = this.sharedCheckpoints.settle(checkpoint, count)
    if (settled === undefined) {
      count()
      this.#record?.removeCheckpoint(checkpoint)
    }
    this.#changed()
    if (verdict !== "ok") onLate?.()
    return settled ?? true
  }

  /** Hands a checkpoint over to whichever thread settles it first. */
  share(checkpoint: Counted, isClosed: boolean): Status {
    if (!isClosed && !this.sharedCheckpoints.has(checkpoint)) this.#record?.removeCheckpoint(checkpoint)
    return this.sharedCheckpoints.share(checkpoint, isClosed)
  }

  isSettled(checkpoint: Counted): boolean {
    return this.sharedCheckpoints.isSettled(checkpoint)
  }

  enter(fiber: AnyFiber): Waiting<A, never> {
    const { config, shared } = this
    const { signals } = shared
    const verdict = this.#commit(enter, 0)
    const { endings, generation, initial } = this.tally
    const success = succeedWith<A>(config, verdict === "zero" ? generation - 1 : generation, verdict === "zero")
    const spins = verdict === "ok" && config.rules.withdraw !== undefined && this.#gate.size === 0
    if (spins && this.#spinner.spin(shared, signals, initial)) this.#see(shared.read())

    let waiting: Waiting<A, never> = success
    if (verdict === "ended") waiting = failWith(this, reportOf(shared, config, this.tally))
    else if (this.tally.endings > endings) waiting = this.#failureOf(endings + 1) ?? success
    else if (verdict === "ok") [this.#awaiting, waiting] = [{ ending: endings + 1, success }, this.#gate.add(fiber)]
    this.#changed()
    return waiting
  }

  refresh(): ThreadTally {
    const before = this.tally
    this.#see(this.shared.read())
    // Observers read in turn, so they hear only of real changes.
    if (isSameTally(before, this.tally)) this.interestChanged()
    else this.#changed()
    return this.tally
  }

  read(): Effect.Effect<ThreadTally> {
    return Effect.sync(() => this.refresh())
  }

  report(since?: number): Effect.Effect<Report> {
    return Effect.map(this.read(), (state) => reportOf(this.shared, this.config, seenSince(state, since)))
  }

  interestChanged(): void {
    const arrivals = this.config.rules.withdraw === undefined ? 0 : this.#gate.size
    const blocked = this.#gate.size + this.listener.blocked > 0
    const watching = this.listener.watchers > 0
    const listening = blocked || watching || this.listener.forks > 0
    const before = this.#interest
    this.#interest = { arrivals, blocked, listening, watching }
    if (arrivals !== before.arrivals) this.#record?.add(arrivals - before.arrivals)
    if (blocked !== before.blocked) setBlocked(blocked)
    if (watching !== before.watching) this.shared.addWatchers(watching ? 1 : -1)
    if (listening !== before.listening) setListening(this.shared, this, listening)
  }
}
