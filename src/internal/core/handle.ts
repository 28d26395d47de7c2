/** One thread's or process's way to a primitive: a back end, the checkpoints taken through it, and its observers. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { InProcess } from "../../Checkpoint.ts"
import type { Snapshot } from "../../Primitive.ts"
import { type Config, stateOf } from "../rules/rules.ts"
import { hasSomeoneLeft, listLimit } from "../rules/tally.ts"
import { millisSince } from "./age.ts"
import type { Backend, Listener, PendingWork } from "./backend.ts"
import { type OpenCheckpoint, OpenCheckpoints } from "./openCheckpoints.ts"
import { StallWarning } from "./warnings.ts"

/** Which changes of other threads and processes can wake a suspended fiber: those that the rules announce, or any. */
export type Blocking = "on announced changes" | "on every change"

/** Observers are called in the middle of a change, so they must not run user code or change the primitive. */
export interface Observer<E> {
  /**
   * Set if a fiber is suspended until this observer wakes it, and says which changes the observer needs. An observer
   * without `blocks` hears of every change.
   */
  readonly blocks?: Blocking
  changed?(): void
  checkpointFailed?(): void
  /** A wait that had suspended has ended, after `millis`. */
  waited?(millis: number): void
  /** The back end can no longer tell what the state is. */
  lost?(error: E): void
}

export class Handle<A, E> implements Listener<E> {
  readonly backend: Backend<A, E>
  readonly config: Config
  readonly checkpoints: OpenCheckpoints = new OpenCheckpoints()
  readonly stallWarning: StallWarning
  /** Whether work records which checkpoint it runs under. `"failFast"` needs that to tell which work it interrupted. */
  readonly nests: boolean
  observers: Set<Observer<E>> | undefined
  /** Set by the first `handOff`, so that a program that hands nothing off does not bundle the warning's text. */
  warnOfUseAfterHandOff: ((label: string | undefined) => Effect.Effect<void>) | undefined
  blocked = 0
  watchers = 0
  /** The tally's `stops` when this handle last stopped its forks. */
  #stops: number

  constructor(backend: Backend<A, E>) {
    this.backend = backend
    this.config = backend.config
    this.stallWarning = new StallWarning(
      backend,
      Effect.suspend(() => this.snapshot(1))
    )
    this.nests = this.config.rules.nests === true || this.config.onFailure === "failFast"
    this.#stops = backend.tally.stops
    backend.listener = this
  }

  get forks(): number {
    return this.checkpoints.forks
  }

  changed(): void {
    this.observers?.forEach((observer) => observer.changed?.())
    const { tally } = this.backend
    // `stallWarning.check` is skipped while nobody has left or failed, since no stall is likely until then.
    if (hasSomeoneLeft(tally) || tally.failed > 0 || this.stallWarning.isArmed) this.stallWarning.check()
    // A rule asks for the forks to be interrupted by raising `tally.stops`.
    if (tally.stops === this.#stops) return
    this.#stops = tally.stops
    this.checkpoints.stop()
  }

  lost(error: E): void {
    this.observers?.forEach((observer) => observer.lost?.(error))
  }

  /** Adds the observer, and returns the function that removes it. */
  watch(observer: Observer<E>): () => void {
    this.observers ??= new Set()
    this.observers.add(observer)
    this.#countObserver(observer, 1)
    return () => {
      if (!this.observers?.delete(observer)) return
      if (this.observers.size === 0) this.observers = undefined
      this.#countObserver(observer, -1)
    }
  }

  #countObserver({ blocks }: Observer<E>, change: 1 | -1): void {
    if (blocks !== undefined) this.blocked += change
    if (blocks !== "on announced changes") this.watchers += change
    this.backend.interestChanged()
  }

  /**
   * Wraps a synchronous member, such as `checkInUnsafe`. On a store the types forbid calling such a member, and for
   * callers without types it is replaced by a function that throws.
   */
  unsafe<Member>(member: Member): InProcess<E, Member> {
    return (this.backend.remote?.refuseUnsafe ?? member) as InProcess<E, Member>
  }

  /** Yields `otherwise` if a store is slow to give `answer`. In process, this is just `answer`. */
  promptly<B, E2>(answer: Effect.Effect<B, E2>, otherwise: B): Effect.Effect<B, E2> {
    return this.backend.remote?.promptly(answer, otherwise) ?? answer
  }

  snapshot(limit: number = listLimit): Effect.Effect<Snapshot, E> {
    const { backend, config } = this
    const local = Effect.andThen(backend.read(), this.localPending(limit))
    return Effect.map(backend.remote?.pending ?? local, ({ tally, pending }) => ({
      name: config.name,
      state: stateOf(tally, config),
      remaining: tally.count,
      waiters: backend.waiters,
      pending
    }))
  }

  /**
   * The open checkpoints that this handle knows of without asking a store, apart from a barrier's members that have
   * arrived.
   */
  localPending(limit: number): Effect.Effect<PendingWork> {
    return Effect.clockWith((clock) => {
      const { backend } = this
      const tally = { ...backend.tally }
      const isPending = (checkpoint: OpenCheckpoint): boolean => {
        const hasArrived = checkpoint.nesting?.arrivedIn === tally.generation
        return checkpoint.epoch === tally.epoch && !hasArrived && !backend.isSettled?.(checkpoint)
      }
      const pending = this.checkpoints
        .select(isPending, limit)
        .map(({ label, since }) => ({ label, age: Duration.millis(millisSince(since, clock)) }))
      return Effect.succeed({ tally, pending })
    })
  }
}
