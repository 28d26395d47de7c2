/** One handle's checkpoints in the store. They are under its lease, and can be handed off, claimed and taken away. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { Verdict } from "../rules/rules.ts"
import { after, type SyncOrEffect } from "../core/syncOrEffect.ts"
import type { Counted } from "../core/backend.ts"
import type { OpenCheckpoint } from "../core/openCheckpoints.ts"
import { type Granted, type StoreTally, takeoverLimit } from "./protocol.ts"
import { leaseLost } from "./storeErrors.ts"
import { promptly } from "./client.ts"
import type { Leased } from "./lease.ts"
import type { Session } from "./session.ts"
import { Loss, runUntilLost } from "./runUntilLost.ts"

interface Stored extends Leased {
  readonly id: string
  readonly holder: string
  readonly loss: Loss<StoreError>
  isHandedOff: boolean
  isSettled: boolean
}

const stored = new WeakMap<Counted, Stored>()

export const storedId = (checkpoint: Counted): string | undefined => stored.get(checkpoint)?.id

export class StoreCheckpoints {
  readonly #session: Session
  readonly #title: string
  /** Those that a later claim can take over, by holder. */
  readonly #claims = new Map<string, Stored>()
  #ids = 0

  constructor(session: Session, title: string) {
    this.#session = session
    this.#title = title
  }

  #nextId(): string {
    return `${this.#session.id}.${++this.#ids}`
  }

  #track(checkpoint: Counted, id: string, holder: string): Stored {
    const loss = new Loss<StoreError>()
    const lose: Leased["lose"] = (error, isReleased) => {
      if (isReleased) checkpoint.settle(Cause.fail(error))
      loss.happen(error)
    }
    const record = { id, holder, loss, lose, isHandedOff: false, isSettled: false }
    stored.set(checkpoint, record)
    return record
  }

  #forget(record: Stored): void {
    this.#session.lease.delete(record)
    this.#claims.delete(record.holder)
  }

  issue(checkpoint: Counted, enclosing?: Counted): SyncOrEffect<Verdict, StoreError> {
    const session = this.#session
    const id = this.#nextId()
    const record = this.#track(checkpoint, id, id)
    checkpoint.epoch = session.tally.epoch
    return session.submit(
      ["issue", id, session.client.processName, checkpoint.label, enclosing && storedId(enclosing)],
      (issued) => {
        if (typeof issued === "string") return issued
        checkpoint.epoch = issued
        if (!record.isSettled) session.lease.add(record)
        return "ok"
      }
    )
  }

  settle(
    checkpoint: Counted,
    cause: Cause.Cause<unknown> | undefined,
    onLate?: () => void
  ): SyncOrEffect<boolean, StoreError> {
    const record = stored.get(checkpoint)!
    const failure = cause && { label: checkpoint.label, cause }
    record.isSettled = true
    this.#forget(record)
    const answer = this.#session.submit(["settle", record.id, record.holder, failure], (settled) => {
      if (settled !== true) onLate?.()
      // As on fibers, a checkpoint from before a reset settles and does not count.
      return settled !== false || checkpoint.epoch !== this.#session.tally.epoch
    })
    return cause !== undefined && Cause.hasInterrupts(cause) ? promptly(answer, true) : answer
  }

  /** Lets the checkpoint stay open without this process, and yields its id. */
  handOff(checkpoint: Counted, claimMillis: number): Effect.Effect<string, StoreError> {
    const record = stored.get(checkpoint)!
    if (record.isSettled) return Effect.succeed(record.id)
    const answer = this.#session.submit(["handOff", record.id, record.holder, claimMillis], (isHeld) => {
      // One that was handed off before may have been claimed since, and its token is as good as it was.
      if (!isHeld && checkpoint.epoch === this.#session.tally.epoch) return record.isHandedOff
      this.#forget(record)
      return (record.isHandedOff = true)
    })
    return Effect.flatMap(answer, (isHandedOff) => (isHandedOff ? Effect.succeed(record.id) : leaseLost(this.#title)))
  }

  /** `open` makes the checkpoint. Without a `holder` this takes over from any earlier claim. */
  claim<A extends Counted>(
    id: string,
    open: (granted: NonNullable<Granted>) => A,
    holder?: string
  ): Effect.Effect<A | undefined, StoreError> {
    const session = this.#session
    const own = holder ?? this.#nextId()
    return session.submit(
      [holder === undefined ? "claim" : "reclaim", id, own, session.client.processName],
      (granted) => {
        if (granted === null) return undefined
        const checkpoint = open(granted)
        if (stored.get(checkpoint)?.isSettled) return checkpoint
        const record = this.#track(checkpoint, id, own)
        session.lease.add(record)
        this.#claims.set(own, record)
        return checkpoint
      }
    )
  }

  /** The work succeeds only once the store has counted it. */
  guard<A, E, R>(
    checkpoint: Counted,
    work: Effect.Effect<A, E, R>,
    isFork: boolean
  ): Effect.Effect<A, E | StoreError, R> {
    const { holder, id, isHandedOff, isSettled, loss } = stored.get(checkpoint)!
    const settle = (cause?: Cause.Cause<unknown>): Effect.Effect<void, StoreError> => {
      const { status } = checkpoint as OpenCheckpoint
      if (status === "closed" || (status === "handedOff" && cause === undefined)) return Effect.void
      const answer = checkpoint.settle(cause) as SyncOrEffect<boolean, StoreError>
      return after(answer, (counted) => (counted ? Effect.void : leaseLost(this.#title)))
    }
    if (isHandedOff && !isSettled) {
      // Work never runs without a lease, so a producer that uses a checkpoint it has handed off claims it back.
      return Effect.flatMap(
        this.claim(id, () => checkpoint, holder),
        (claimed): Effect.Effect<A, E | StoreError, R> =>
          claimed ? this.guard(checkpoint, work, isFork) : leaseLost(this.#title)
      )
    }
    if (loss.error !== undefined) return Effect.fail(loss.error)
    const guarded = Effect.tap(runUntilLost(loss, work, isFork), () => settle())
    // Whoever sees a fork end may ask through another handle next, so the store must have its failure by then.
    return isFork ? Effect.onError(guarded, (cause) => promptly(Effect.ignore(settle(cause)), undefined)) : guarded
  }

  /** Finds out which claims were taken over between two tallies. */
  checkClaims(before: StoreTally, after: StoreTally): void {
    if (before.takeovers !== after.takeovers) this.#readTakeovers()
    if (before.untoldTakeovers === after.untoldTakeovers) return
    for (const { holder, id } of this.#claims.values()) {
      void this.#session.submit(["holds", id, holder], (holds) => holds || this.#loseClaim(holder))
    }
  }

  #readTakeovers(): void {
    if (this.#claims.size === 0) return
    void this.#session.submit(["takenOver"], (holders) => {
      for (const holder of holders) this.#loseClaim(holder)
      if (holders.length === takeoverLimit) this.#readTakeovers()
    })
  }

  #loseClaim(holder: string): void {
    const record = this.#claims.get(holder)
    if (record === undefined) return
    this.#forget(record)
    record.lose(leaseLost(this.#title), false)
  }
}
