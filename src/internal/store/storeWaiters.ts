/**
 * The fibers that wait through one handle.
 *
 * The store tells each waiter which ending is its own. Every request then asks about those endings. So a waiter gets
 * its own outcome even if it misses a hint, a moment at which the count was zero, or a whole generation.
 */
import type * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { AnyBackend, WaitFailure } from "../core/backend.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import type { Waiter } from "../core/gate.ts"
import { failWith, succeedWith, waiterLabel } from "../core/outcome.ts"
import { defer, type WakeUp } from "../core/scheduling.ts"
import type { SyncOrEffect } from "../core/syncOrEffect.ts"
import { type Call, makeCall } from "./calls.ts"
import { promptly } from "./client.ts"
import type { Leased } from "./lease.ts"
import type { Operation, ResultOf, StoreReport } from "./protocol.ts"
import type { Session } from "./session.ts"
import { endedWithoutChanges, leaseLost, lostWrites, storeError } from "./storeErrors.ts"

type Outcome = Effect.Effect<unknown, WaitFailure | StoreError>

/**
 * The waiters for one ending. It has no `onLeaseLost`, since only the store knows whether an arrival was counted before
 * its lease ran out.
 */
interface Group extends Leased {
  readonly key: string
  readonly ending: number
  /** At a barrier, the lease that the waiters' arrivals are under. */
  readonly lease: string | undefined
  /** What the waiters get if the ending is a release. */
  readonly success: Outcome
  readonly waiters: Set<StoreWaiter>
}

/** A party's wish to take its arrival back. */
interface Withdrawal {
  readonly cause: Cause.Cause<unknown>
  /** `"too late"`: the wait got its outcome first. */
  readonly result: Deferred.Deferred<"withdrew" | "too late">
}

interface StoreWaiter {
  readonly fiber: AnyFiber
  /** If the waiter is a barrier's member, the id of that checkpoint. */
  readonly member: string | undefined
  readonly outcome: Deferred.Deferred<unknown, WaitFailure | StoreError>
  /** A waiter has no group before the store has answered, and none once it is decided or gone. */
  group?: Group | undefined
  isDecided: boolean
  withdrawal?: Withdrawal
}

/** The outcome of a waiter that has withdrawn, and so awaits none. */
const withdrawn: Outcome = Effect.never

export class StoreWaiters {
  /** How many waiters are in groups. */
  size = 0
  readonly #backend: AnyBackend
  readonly #session: Session
  readonly #groups = new Map<string, Group>()
  /** Functions that resume the waiters which the present request has decided. They run after all results are in. */
  readonly #resumptions: Array<() => void> = []

  constructor(backend: AnyBackend, session: Session) {
    this.#backend = backend
    this.#session = session
  }

  enter<A>(fiber: AnyFiber, member: string | undefined): Waiter<A, WaitFailure | StoreError> {
    const waiter: StoreWaiter = { fiber, member, outcome: Deferred.makeUnsafe(), isDecided: false }
    const isArrival = this.#backend.config.rules.withdraw !== undefined
    const operation: Operation<"arrive" | "enter"> = isArrival ? ["arrive", member] : ["enter"]
    const answer = this.#session.submit<"arrive" | "enter", void>(operation, (result) =>
      this.#onEntered(waiter, result)
    )
    const entered = Effect.tapError(answer, () => Effect.sync(() => this.#remove(waiter)))
    // `A` is what the rules' `passage` makes, which `succeedWith` has put into the outcome.
    const decided = Deferred.await(waiter.outcome) as Effect.Effect<A, WaitFailure | StoreError>
    // A closed round has answered without a request, so no end of a request would resume the waiter.
    if (this.#session.finalResults !== undefined) this.onRequestEnded()
    return {
      // A withdrawal that got no answer decides the waiter while its arrival is still on the way.
      outcome: Effect.suspend(() =>
        Deferred.isDoneUnsafe(waiter.outcome) ? decided : Effect.andThen(entered, decided)
      ),
      leave: (cause) => {
        const storeHasArrival = isArrival && !this.#session.retract(operation)
        return storeHasArrival ? this.#withdraw(waiter, cause) : this.#remove(waiter)
      }
    }
  }

  #onEntered(waiter: StoreWaiter, result: ResultOf<"arrive"> | ResultOf<"enter">): void {
    const { config } = this.#backend
    const { lease } = this.#session
    if (result === "released") return this.#decide(waiter, this.#unlessChangesWereLost(Effect.void))
    if (result === "lost" || "tally" in result) return this.#decide(waiter, this.#failureOf(result))
    if ("led" in result) return this.#decide(waiter, succeedWith(config, result.led, true))
    if (waiter.isDecided) return

    const isArrival = "generation" in result
    const success = succeedWith(config, isArrival ? result.generation : 0, false)
    const group = this.#groupFor(result.ending, isArrival ? lease.id : undefined, success)
    group.waiters.add(waiter)
    waiter.group = group
    this.size++
    if (isArrival) lease.add(group)
    this.#sendWithdrawalIfWanted(waiter)
  }

  #groupFor(ending: number, lease: string | undefined, success: Outcome): Group {
    const key = `${ending} ${lease}`
    const group = this.#groups.get(key) ?? { key, ending, lease, success, waiters: new Set() }
    this.#groups.set(key, group)
    return group
  }

  /** `false` if the waiter was decided already. */
  #remove(waiter: StoreWaiter): boolean {
    const { group, isDecided } = waiter
    waiter.isDecided = true
    waiter.group = undefined
    if (group !== undefined) {
      group.waiters.delete(waiter)
      this.size--
    }
    if (group?.waiters.size === 0) {
      this.#groups.delete(group.key)
      this.#session.lease.delete(group)
    }
    return !isDecided
  }

  #decide(waiter: StoreWaiter, outcome: Outcome): void {
    // A store inside the process answers on the stack of the worker that ended the wait. That worker goes on first.
    const mustDefer = waiter.group !== undefined && this.#session.client.isInProcess
    if (!this.#remove(waiter)) return
    const wakeUp: WakeUp = {
      next: undefined,
      run: () => (Deferred.doneUnsafe(waiter.outcome, outcome) ? 1 : 0)
    }
    this.#resumptions.push(() => {
      if (waiter.withdrawal !== undefined) {
        Deferred.doneUnsafe(waiter.withdrawal.result, Effect.succeed(outcome === withdrawn ? "withdrew" : "too late"))
      }
      if (mustDefer) defer(waiter.fiber, wakeUp, wakeUp)
      else wakeUp.run()
    })
  }

  /** Yields whether the arrival was taken back. If not, the waiter has an outcome. */
  #withdraw(waiter: StoreWaiter, cause: Cause.Cause<unknown>): SyncOrEffect<boolean, never> {
    if (waiter.isDecided || waiter.withdrawal !== undefined) return false
    const withdrawal: Withdrawal = { cause, result: Deferred.makeUnsafe() }
    waiter.withdrawal = withdrawal
    this.#sendWithdrawalIfWanted(waiter)
    return Effect.map(promptly(Deferred.await(withdrawal.result), "unconfirmed" as const), (result) => {
      if (result === "unconfirmed") {
        const what = "the store has not confirmed that this party withdrew"
        Deferred.doneUnsafe(waiter.outcome, storeError("OutcomeUnknown", this.#backend.config.title, what))
      }
      return result === "withdrew"
    })
  }

  /**
   * Sends the withdrawal once it is wanted and the store has answered the arrival, whichever comes last. It goes ahead
   * of other calls, so that the store never counts the same party's old and new arrivals together. If the withdrawal
   * comes too late, the poll in the same request decides the waiter.
   */
  #sendWithdrawalIfWanted(waiter: StoreWaiter): void {
    const { group, member, withdrawal } = waiter
    if (withdrawal === undefined || group?.lease === undefined) return
    const failure = { label: waiterLabel, cause: withdrawal.cause }
    const call = makeCall(["withdraw", group.ending, group.lease, failure, member], (withdrew) => {
      if (withdrew) this.#decide(waiter, withdrawn)
    })
    this.#session.submitFirst(call)
  }

  polls(): Array<Call> {
    return Array.from(this.#groups.values(), (group) =>
      makeCall(["outcome", group.ending, group.lease], (result) => {
        if (result === "released") this.#decideAll(group, this.#unlessChangesWereLost(group.success))
        else if (result !== "waiting") this.#decideAll(group, this.#failureOf(result))
      })
    )
  }

  #decideAll(group: Group, outcome: Outcome): void {
    for (const waiter of group.waiters) this.#decide(waiter, outcome)
  }

  #unlessChangesWereLost(success: Outcome): Outcome {
    return this.#session.lossCheck.hasEndedWithoutChanges ? endedWithoutChanges(this.#backend.config.title) : success
  }

  #failureOf(result: "expired" | "lost" | "forgotten" | StoreReport): Outcome {
    const { title } = this.#backend.config
    if (result === "expired") return leaseLost(title)
    if (result === "lost") return lostWrites(title)
    if (result === "forgotten") return storeError("Missing", title, "the store no longer has this wait's outcome")
    return failWith(this.#backend, result)
  }

  onRequestEnded(error?: StoreError): void {
    for (const group of this.#groups.values()) {
      if (error !== undefined) this.#decideAll(group, error)
      // A waiter can enter and be let go by one request, whose polls did not cover it yet.
      else if (group.ending <= this.#session.tally.endings) this.#session.poll()
    }
    for (const resume of this.#resumptions.splice(0)) resume()
  }
}
