/** One handle's checkpoints in the store. They are under its lease, and can be handed off, claimed and taken away. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { Counted } from "../core/backend.ts"
import type { OpenCheckpoint } from "../core/openCheckpoints.ts"
import { after, type SyncOrEffect } from "../core/syncOrEffect.ts"
import type { Verdict } from "../rules/rules.ts"
import type { Leased } from "./lease.ts"
import { awaitBriefly, awaitUnlessInterrupted, tellBriefly, whenAnswered } from "./patience.ts"
import { type Granted, type StoreTally, takeoverLimit } from "./protocol.ts"
import { Loss, runUntilLost } from "./runUntilLost.ts"
import type { Session } from "./session.ts"
import { leaseLost } from "./storeErrors.ts"

/** What this process keeps about a checkpoint that it has issued or claimed. It is no `ShutdownBarrier`'s hold. */
class Hold implements Leased {
  readonly id: string
  readonly holder: string
  /** Happens when the checkpoint is taken away, and stops its work. */
  readonly loss = new Loss<StoreError>()
  isHandedOff = false
  isSettled = false
  readonly #checkpoint: Counted

  constructor(checkpoint: Counted, id: string, holder: string) {
    this.#checkpoint = checkpoint
    this.id = id
    this.holder = holder
  }

  onLeaseLost(error: StoreError, isLayerClosing: boolean): void {
    // A closing layer can still send requests, so the store learns the real reason for the failure.
    if (isLayerClosing) this.#checkpoint.settle(Cause.fail(error))
    this.loss.happen(error)
  }
}

const holds = new WeakMap<Counted, Hold>()

const newHold = (checkpoint: Counted, id: string, holder: string): Hold => {
  const hold = new Hold(checkpoint, id, holder)
  holds.set(checkpoint, hold)
  return hold
}

const holdOn = (checkpoint: Counted): Hold => {
  const hold = holds.get(checkpoint)
  if (hold === undefined) throw new Error("The checkpoint was neither issued nor claimed through a store")
  return hold
}

export const storedId = (checkpoint: Counted | undefined): string | undefined => checkpoint && holds.get(checkpoint)?.id

export class StoreCheckpoints {
  readonly #session: Session
  /** The holds that came from a claim, which a later claim can take over. By holder. */
  readonly #claims = new Map<string, Hold>()
  #lastId = 0

  constructor(session: Session) {
    this.#session = session
  }

  #nextId(): string {
    this.#lastId++
    return `${this.#session.id}.${this.#lastId}`
  }

  #letGo(hold: Hold): void {
    this.#session.lease.delete(hold)
    this.#claims.delete(hold.holder)
  }

  #leaseLost(): StoreError {
    return leaseLost(this.#session.target.title)
  }

  #isFromBeforeReset(checkpoint: Counted): boolean {
    return checkpoint.epoch !== this.#session.tally.epoch
  }

  issue(checkpoint: Counted, enclosing?: Counted): SyncOrEffect<Verdict, StoreError> {
    const session = this.#session
    const id = this.#nextId()
    // A checkpoint's first holder is its own id.
    const hold = newHold(checkpoint, id, id)
    // A guess, for a checkpoint that is interrupted and settles before the store has answered.
    checkpoint.epoch = session.tally.epoch
    const onAnswer = (epochOrRefusal: number | Verdict): Verdict => {
      if (typeof epochOrRefusal !== "number") return epochOrRefusal
      checkpoint.epoch = epochOrRefusal
      if (!hold.isSettled) session.lease.add(hold)
      return "ok"
    }
    const answer = session.submit(
      ["issue", id, session.client.processName, checkpoint.label, storedId(enclosing)],
      onAnswer
    )
    // The failure is queued behind the issue, so a checkpoint that the store still issues does not stay open.
    return awaitUnlessInterrupted(session, answer, (interruption) => checkpoint.settle(interruption))
  }

  settle(
    checkpoint: Counted,
    cause: Cause.Cause<unknown> | undefined,
    onLate?: () => void
  ): SyncOrEffect<boolean, StoreError> {
    const hold = holdOn(checkpoint)
    const failure = cause && { label: checkpoint.label, cause }
    hold.isSettled = true
    this.#letGo(hold)
    const answer = this.#session.submit(["settle", hold.id, hold.holder, failure], (result) => {
      if (result !== true) onLate?.()
      const wasHeld = result !== false
      // As on fibers, a checkpoint from before a reset settles and does not count.
      return wasHeld || this.#isFromBeforeReset(checkpoint)
    })
    const isInterrupted = cause !== undefined && Cause.hasInterrupts(cause)
    // Interrupted work must end soon, so it waits only briefly for the store, and then assumes that it was counted.
    if (!isInterrupted) return awaitUnlessInterrupted(this.#session, answer)
    return awaitBriefly(this.#session.client, answer, () => Effect.succeed(true))
  }

  /** Lets the checkpoint stay open without this process, and yields its id. */
  handOff(checkpoint: Counted, claimMillis: number): Effect.Effect<string, StoreError> {
    const hold = holdOn(checkpoint)
    if (hold.isSettled) return Effect.succeed(hold.id)
    const answer = this.#session.submit(["handOff", hold.id, hold.holder, claimMillis], (wasHeld) => {
      if (wasHeld || this.#isFromBeforeReset(checkpoint)) {
        this.#letGo(hold)
        hold.isHandedOff = true
      }
      // A checkpoint that was handed off before may have been claimed since, and its token is as good as it was.
      return hold.isHandedOff
    })
    return Effect.flatMap(awaitUnlessInterrupted(this.#session, answer), (isHandedOff) =>
      isHandedOff ? Effect.succeed(hold.id) : this.#leaseLost()
    )
  }

  /** Takes over from any earlier claim. `open` makes the checkpoint. Yields nothing if the checkpoint has settled. */
  claim<A extends Counted>(
    id: string,
    open: (granted: NonNullable<Granted>) => A
  ): Effect.Effect<A | undefined, StoreError> {
    const holder = this.#nextId()
    const answer = this.#session.submit(["claim", id, holder, this.#session.client.processName], (granted) => {
      if (granted === null) return undefined
      const checkpoint = open(granted)
      this.#holdAsClaim(checkpoint, id, holder)
      return checkpoint
    })
    // A checkpoint that is granted too late fails, as it would if its claimer were interrupted just after the claim.
    return awaitUnlessInterrupted(this.#session, answer, (interruption) =>
      whenAnswered(this.#session.client, answer, (late) => Effect.sync(() => late?.settle(interruption)))
    )
  }

  /** Takes back a checkpoint that was handed off here. Yields `false` if somebody else has claimed it. */
  #reclaim(checkpoint: Counted, { holder, id }: Hold): Effect.Effect<boolean, StoreError> {
    return this.#session.submit(["reclaim", id, holder, this.#session.client.processName], (granted) => {
      if (granted === null) return false
      if (!holdOn(checkpoint).isSettled) this.#holdAsClaim(checkpoint, id, holder)
      return true
    })
  }

  #holdAsClaim(checkpoint: Counted, id: string, holder: string): void {
    const hold = newHold(checkpoint, id, holder)
    this.#session.lease.add(hold)
    this.#claims.set(holder, hold)
  }

  /** Runs the work, and stops it if its checkpoint is taken away. It succeeds only once the store has counted it. */
  guard<A, E, R>(
    checkpoint: Counted,
    work: Effect.Effect<A, E, R>,
    isFork: boolean
  ): Effect.Effect<A, E | StoreError, R> {
    const hold = holdOn(checkpoint)
    if (hold.isHandedOff && !hold.isSettled) {
      // Work never runs without a lease, so a producer that uses a checkpoint it has handed off claims it back.
      return Effect.flatMap(this.#reclaim(checkpoint, hold), (isHeld): Effect.Effect<A, E | StoreError, R> =>
        isHeld ? this.guard(checkpoint, work, isFork) : this.#leaseLost()
      )
    }
    if (hold.loss.reason !== undefined) return Effect.fail(hold.loss.reason)
    const guarded = Effect.tap(runUntilLost(hold.loss, work, isFork), () => this.#settleAfterWork(checkpoint))
    if (!isFork) return guarded
    // Whoever sees a fork end may next ask through another handle, so the store must have the fork's failure by then.
    return Effect.onError(guarded, (cause) =>
      tellBriefly(this.#session.client, this.#settleAfterWork(checkpoint, cause))
    )
  }

  #settleAfterWork(checkpoint: Counted, cause?: Cause.Cause<unknown>): Effect.Effect<void, StoreError> {
    // The casts are safe: only `CheckpointImpl` calls `guard`, and its `settle` returns what this class's `settle`
    // does.
    const { status } = checkpoint as OpenCheckpoint
    if (status === "closed" || (status === "handedOff" && cause === undefined)) return Effect.void
    const answer = checkpoint.settle(cause) as SyncOrEffect<boolean, StoreError>
    return after(answer, (isCounted) => (isCounted ? Effect.void : this.#leaseLost()))
  }

  /** Finds out which claims were taken over between two tallies, and stops their work. */
  checkClaims(earlier: StoreTally, latest: StoreTally): void {
    if (earlier.takeovers !== latest.takeovers) this.#readTakeovers()
    if (earlier.untoldTakeovers !== latest.untoldTakeovers) this.#askAboutEachClaim()
  }

  #readTakeovers(): void {
    if (this.#claims.size === 0) return
    void this.#session.submit(["takenOver"], (holders) => {
      for (const holder of holders) this.#loseClaim(holder)
      const mayHaveMore = holders.length === takeoverLimit
      if (mayHaveMore) this.#readTakeovers()
    })
  }

  #askAboutEachClaim(): void {
    for (const { holder, id } of this.#claims.values()) {
      void this.#session.submit(["holds", id, holder], (isHeld) => {
        if (!isHeld) this.#loseClaim(holder)
      })
    }
  }

  #loseClaim(holder: string): void {
    const hold = this.#claims.get(holder)
    if (hold === undefined) return
    this.#letGo(hold)
    hold.loss.happen(this.#leaseLost())
  }
}
