/** A primitive in a store, whichever that is. */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { ChangeName, Config, Report, Verdict } from "../rules/rules.ts"
import { isSameTally } from "../rules/tally.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import type { SyncOrEffect } from "../core/syncOrEffect.ts"
import type { Backend, Counted, Listener, Remote, Waiting } from "../core/backend.ts"
import type { StoreTally } from "./protocol.ts"
import { lostWrites } from "./storeErrors.ts"
import { promptly, watchedPolls } from "./client.ts"
import { type Call, makeCall } from "./calls.ts"
import type { Session } from "./session.ts"
import type { SessionUser } from "./sessionUser.ts"
import { StoreCheckpoints, storedId } from "./storeCheckpoints.ts"
import { StoreWaiters } from "./storeWaiters.ts"

export class StoreBackend<A> implements Backend<A, StoreError>, SessionUser {
  readonly config: Config
  readonly identity: string
  readonly session: Session
  readonly checkpoints: StoreCheckpoints
  readonly remote: Remote<StoreError>
  /** The handle sets this as it is constructed. */
  listener!: Listener<StoreError>
  readonly #waiters: StoreWaiters
  /** The state as of the previous reply. */
  #previous: { readonly tally: StoreTally; readonly waiters: number }
  #isWatching = false

  constructor(config: Config, session: Session) {
    this.config = config
    this.identity = session.instance
    this.session = session
    this.checkpoints = new StoreCheckpoints(session)
    this.#waiters = new StoreWaiters(this, session)
    this.#previous = { tally: session.tally, waiters: 0 }
    this.remote = {
      pending: session.ask(["pending"], (pending) => ({ tally: session.tally, pending })),
      guard: (checkpoint, work, isFork) => this.checkpoints.guard(checkpoint, work, isFork),
      promptly,
      refuseUnsafe: () => {
        throw new TypeError(`${config.title}: Unsafe members need fibers or threads`)
      }
    }
    session.user = this
  }

  get tally(): StoreTally {
    return this.session.tally
  }

  get waiters(): number {
    return this.#waiters.size
  }

  apply(change: ChangeName, amount: number, reason?: string, enclosing?: Counted): SyncOrEffect<Verdict, StoreError> {
    return this.session.submit(["change", change, amount, reason, storedId(enclosing)])
  }

  issue(checkpoint: Counted, enclosing?: Counted): SyncOrEffect<Verdict, StoreError> {
    return this.checkpoints.issue(checkpoint, enclosing)
  }

  settle(
    checkpoint: Counted,
    cause: Cause.Cause<unknown> | undefined,
    onLate?: () => void
  ): SyncOrEffect<boolean, StoreError> {
    return this.checkpoints.settle(checkpoint, cause, onLate)
  }

  enter(fiber: AnyFiber, member?: Counted): Waiting<A, StoreError> {
    return this.#waiters.enter(fiber, storedId(member))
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
    this.session.updateActive()
  }

  polls(): Array<Call> {
    const polls = this.#waiters.polls()
    if (this.#isWatching) polls.push(makeCall(["read", watchedPolls * this.session.client.pollMillis]))
    return polls
  }

  onResults(): void {
    const { listener, tally, waiters } = this
    const previous = this.#previous
    this.#previous = { tally, waiters }
    this.checkpoints.checkClaims(previous.tally, tally)
    // An observer answers `changed` with a read, whose reply comes here again. To avoid an endless loop, an observer
    // must hear only of real changes.
    const isObserved = listener.blocked + listener.watchers > 0
    if (isObserved && previous.waiters === waiters && isSameTally(previous.tally, tally)) return
    listener.changed()
  }

  onRequestEnded(error?: StoreError): void {
    this.#waiters.onRequestEnded(error)
    if (error !== undefined) this.listener.lost(error)
  }
}
