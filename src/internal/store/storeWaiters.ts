/**
 * The fibers that wait through one handle.
 *
 * The store tells each waiter which ending is its own. Every request then asks about those endings, so a waiter that
 * misses a hint, a brief zero or a whole generation still gets its own outcome.
 */
import type * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import type { SyncOrEffect } from "../core/syncOrEffect.ts"
import type { AnyBackend, WaitFailure } from "../core/backend.ts"
import type { Waiter } from "../core/gate.ts"
import { failWith, succeedWith, waiterLabel } from "../core/outcome.ts"
import { defer } from "../core/scheduling.ts"
import type { Operation, ResultOf } from "./protocol.ts"
import { leaseLost, lostWrites, storeError } from "./storeErrors.ts"
import { promptly } from "./client.ts"
import type { Leased } from "./lease.ts"
import type { Call, Session } from "./session.ts"

type Outcome = Effect.Effect<unknown, WaitFailure | StoreError>

/** The waiters for one ending. Their arrivals, if they count as such, are under one lease. */
interface Group extends Leased {
  readonly key: string
  readonly address: readonly [ending: number, lease?: string]
  readonly success: Outcome
  readonly waiters: Set<StoreWaiter>
}

interface StoreWaiter {
  readonly fiber: AnyFiber
  /** The id of the member that waits, if it is one. */
  readonly member: string | undefined
  readonly deferred: Deferred.Deferred<unknown, WaitFailure | StoreError>
  /** It has none before the store has answered, and none once it is decided or gone. */
  group?: Group | undefined
  isDecided: boolean
  /** Set once it wants to take its arrival back. */
  withdrawal?: { readonly cause: Cause.Cause<unknown>; readonly done: Deferred.Deferred<boolean> }
}

/** The outcome of a waiter that no longer awaits one. */
const withdrawn: Outcome = Effect.never

export class StoreWaiters {
  size = 0
  readonly #backend: AnyBackend
  readonly #session: Session
  readonly #groups = new Map<string, Group>()
  readonly #toWake: Array<() => void> = []

  constructor(backend: AnyBackend, session: Session) {
    this.#backend = backend
    this.#session = session
  }

  enter<A>(fiber: AnyFiber, member: string | undefined): Waiter<A, WaitFailure | StoreError> {
    const waiter: StoreWaiter = { fiber, member, deferred: Deferred.makeUnsafe(), isDecided: false }
    const arrives = this.#backend.config.rules.withdraw !== undefined
    const operation: Operation<"arrive" | "enter"> = arrives ? ["arrive", member] : ["enter"]
    const entered = this.#session.submit<"arrive" | "enter", void>(operation, (result) => this.#entered(waiter, result))
    const decided = Deferred.await(waiter.deferred) as Effect.Effect<A, WaitFailure | StoreError>
    const entering = Effect.tapError(entered, () => Effect.sync(() => this.#remove(waiter)))
    if (this.#session.known) this.finished()
    return {
      // A withdrawal that got no answer decides the waiter while its arrival is still on the way.
      outcome: Effect.suspend(() =>
        Deferred.isDoneUnsafe(waiter.deferred) ? decided : Effect.andThen(entering, decided)
      ),
      leave: (cause) =>
        arrives && !this.#session.retract(operation) ? this.#withdraw(waiter, cause) : this.#remove(waiter)
    }
  }

  #entered(waiter: StoreWaiter, result: ResultOf<"arrive" | "enter">): void {
    const { config } = this.#backend
    const { lease } = this.#session
    if (typeof result === "string" || "tally" in result)
      return this.#decide(waiter, this.#outcomeOf(result, Effect.void)!)
    if ("led" in result) return this.#decide(waiter, succeedWith(config, result.led, true))
    if (waiter.isDecided) return
    const generation = "generation" in result ? (result.generation as number) : undefined
    const address: Group["address"] = generation === undefined ? [result.ending] : [result.ending, lease.name]
    const key = address.join(" ")
    const success = succeedWith(config, generation ?? 0, false)
    // Only the store knows whether an arrival was counted before its lease ran out, so losing it decides nothing.
    const group = this.#groups.get(key) ?? { key, address, success, waiters: new Set(), lose() {} }
    waiter.group = group
    this.#groups.set(key, group)
    group.waiters.add(waiter)
    this.size++
    if (generation !== undefined) lease.add(group)
    if (waiter.withdrawal !== undefined) this.#sendWithdrawal(waiter)
  }

  /** `false` if it was decided already. */
  #remove(waiter: StoreWaiter): boolean {
    const { group, isDecided } = waiter
    waiter.isDecided = true
    waiter.group = undefined
    if (group?.waiters.delete(waiter)) this.size--
    if (group?.waiters.size === 0) {
      this.#groups.delete(group.key)
      this.#session.lease.delete(group)
    }
    return !isDecided
  }

  #decide(waiter: StoreWaiter, outcome: Outcome): void {
    // A store inside the process answers on the stack of the worker, which must go on first.
    const isDeferred = waiter.group !== undefined && this.#session.client.server.inProcess !== undefined
    if (!this.#remove(waiter)) return
    const wakeUp = { next: undefined, run: () => Number(Deferred.doneUnsafe(waiter.deferred, outcome)) }
    this.#toWake.push(() => {
      if (waiter.withdrawal) Deferred.doneUnsafe(waiter.withdrawal.done, Effect.succeed(outcome === withdrawn))
      if (isDeferred) defer(waiter.fiber, wakeUp, wakeUp)
      else wakeUp.run()
    })
  }

  #withdraw(waiter: StoreWaiter, cause: Cause.Cause<unknown>): SyncOrEffect<boolean, never> {
    if (waiter.isDecided || waiter.withdrawal !== undefined) return false
    const done = Deferred.makeUnsafe<boolean>()
    waiter.withdrawal = { cause, done }
    if (waiter.group !== undefined) this.#sendWithdrawal(waiter)
    return Effect.flatMap(promptly<boolean | undefined, never>(Deferred.await(done), undefined), (withdrew) => {
      if (withdrew !== undefined) return Effect.succeed(withdrew)
      const what = "the store has not confirmed that this party withdrew"
      return Effect.as(
        Deferred.fail(waiter.deferred, storeError("OutcomeUnknown", this.#backend.config.title, what)),
        false
      )
    })
  }

  /**
   * It goes first, so that the same party's next arrival cannot meet this one. If it is too late, the poll in the same
   * request decides the waiter.
   */
  #sendWithdrawal(waiter: StoreWaiter): void {
    const [ending, lease] = waiter.group!.address
    this.#session.hurry({
      operation: ["withdraw", ending, lease!, { label: waiterLabel, cause: waiter.withdrawal!.cause }, waiter.member],
      receive: (withdrew: boolean) => withdrew && this.#decide(waiter, withdrawn)
    })
  }

  polls(): Array<Call> {
    return Array.from(this.#groups.values(), (group) => ({
      operation: ["outcome", ...group.address],
      receive: (result: ResultOf<"outcome">) => {
        const outcome = this.#outcomeOf(result, group.success)
        if (outcome !== undefined) for (const waiter of group.waiters) this.#decide(waiter, outcome)
      }
    }))
  }

  #outcomeOf(result: ResultOf<"outcome">, success: Outcome): Outcome | undefined {
    const { title } = this.#backend.config
    if (typeof result === "object") return failWith(this.#backend, result)
    if (result === "expired") return leaseLost(title)
    if (result === "lost") return lostWrites(title)
    if (result === "forgotten") return storeError("Missing", title, "the store no longer has this wait's outcome")
    return result === "released" ? success : undefined
  }

  finished(error?: StoreError): void {
    for (const { address, waiters } of this.#groups.values()) {
      if (error !== undefined) for (const waiter of waiters) this.#decide(waiter, error)
      // A waiter can enter and be let go by one request, whose polls did not cover it yet.
      else if (address[0] <= this.#session.tally.endings) this.#session.poll()
    }
    for (const wake of this.#toWake.splice(0)) wake()
  }
}
