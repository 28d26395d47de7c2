/** A primitive in a store, whichever that is. */
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { ChangeName, Config, Report, Verdict } from "../rules/rules.ts"
import { isSameTally } from "../rules/tally.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import type { SyncOrEffect } from "../core/syncOrEffect.ts"
import type { Backend, Counted, Listener, Remote, Waiting } from "../core/backend.ts"
import type { StoreTally } from "./protocol.ts"
import { lostWrites } from "./storeErrors.ts"
import { promptly } from "./client.ts"
import type { Call, Owner, Session } from "./session.ts"
import { StoreCheckpoints, storedId } from "./storeCheckpoints.ts"
import { StoreWaiters } from "./storeWaiters.ts"

export class StoreBackend<A> implements Backend<A, StoreError>, Owner {
  readonly config: Config
  readonly identity: string
  readonly session: Session
  readonly checkpoints: StoreCheckpoints
  readonly remote: Remote<StoreError>
  listener!: Listener<StoreError>
  readonly #waiters: StoreWaiters
  #announced: { readonly tally: StoreTally; readonly waiters: number }
  #isWatching = false

  constructor(config: Config, session: Session) {
    this.config = config
    this.identity = session.instance
    this.session = session
    this.checkpoints = new StoreCheckpoints(session, config.title)
    this.#waiters = new StoreWaiters(this, session)
    this.#announced = { tally: session.tally, waiters: 0 }
    this.remote = {
      pending: session.ask(["pending"], (pending) => ({ tally: session.tally, pending })),
      guard: (checkpoint, work, isFork) => this.checkpoints.guard(checkpoint, work, isFork),
      promptly,
      refuseUnsafe: () => {
        throw new TypeError(`${config.title}: Unsafe members need fibers or threads`)
      }
    }
    session.owner = this
  }

  get tally(): StoreTally {
    return this.session.tally
  }

  get waiters(): number {
    return this.#waiters.size
  }

  apply(change: ChangeName, amount: number, reason?: string, enclosing?: Counted): SyncOrEffect<Verdict, StoreError> {
    return this.session.submit(["change", change, amount, reason, enclosing && storedId(enclosing)])
  }

  readonly issue: Backend<A, StoreError>["issue"] = (checkpoint, enclosing) =>
    this.checkpoints.issue(checkpoint, enclosing)
  readonly settle: Backend<A, StoreError>["settle"] = (...args) => this.checkpoints.settle(...args)

  enter(fiber: AnyFiber, member?: Counted): Waiting<A, StoreError> {
    return this.#waiters.enter(fiber, member && storedId(member))
  }

  read(): Effect.Effect<StoreTally, StoreError> {
    return this.session.ask(["read"], () => this.tally)
  }

  report(since?: number): Effect.Effect<Report, StoreError> {
    const asking = this.session.ask(["report", since])
    return Effect.flatMap(asking, (report) => (report.isLost ? lostWrites(this.config.title) : Effect.succeed(report)))
  }

  get isInterested(): boolean {
    const { blocked, forks, watchers } = this.listener
    return this.#waiters.size + blocked + forks + watchers > 0
  }

  interestChanged(): void {
    const wasWatching = this.#isWatching
    this.#isWatching = this.listener.watchers > 0
    // The store announces every change only once it knows of a watcher.
    if (this.#isWatching && !wasWatching) this.session.poll()
    this.session.review()
  }

  polls(): Array<Call> {
    const polls = this.#waiters.polls()
    if (this.#isWatching)
      polls.push({ operation: ["read", 3 * this.session.client.pollMillis], receive: () => undefined })
    return polls
  }

  updated(): void {
    const { listener, tally, waiters } = this
    const before = this.#announced
    this.#announced = { tally, waiters }
    this.checkpoints.checkClaims(before.tally, tally)
    // Observers read in turn, so they hear only of real changes.
    const isObserved = listener.blocked + listener.watchers > 0
    if (!isObserved || !isSameTally(before.tally, tally) || before.waiters !== waiters) listener.changed()
  }

  finished(error?: StoreError): void {
    this.#waiters.finished(error)
    if (error !== undefined) this.listener.lost(error)
  }
}
