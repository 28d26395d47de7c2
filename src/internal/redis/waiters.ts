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
import type { Core, WaitFailure } from "../core/core.ts"
import type { Seat } from "../core/gate.ts"
import { failWith, waiterLabel } from "../core/outcome.ts"
import type { Step } from "../core/step.ts"
import { leaseLost, lostWrites, storeError } from "../distributed/errors.ts"
import { encodeFailure } from "../remoteFailure.ts"
import { isCycle } from "../rules/tally.ts"
import type { Holder } from "./lease.ts"
import type { Call, Link, Operation } from "./link.ts"
import { promptly } from "./promptly.ts"
import * as Replies from "./replies.ts"
import type { StoredTally } from "./storedTally.ts"

type Failure = WaitFailure | StoreError
type Outcome = Effect.Effect<unknown, Failure>
type Owner = Core<unknown, StoreError> & { readonly link: Link; readonly tally: StoredTally }

/** The waiters for one ending. At a barrier they also share the lease that holds their arrivals. */
interface Group extends Holder {
  readonly key: string
  readonly address: readonly [ending: number] | readonly [ending: number, lease: string]
  readonly success: Outcome
  readonly waiters: Set<Waiter>
}

interface Waiter {
  readonly deferred: Deferred.Deferred<unknown, Failure>
  /** Where it sits. It has none before the store has answered, and none once it is decided or gone. */
  group?: Group | undefined
  isDecided: boolean
  /** The id of the member that waits, if it is one. */
  readonly member: [] | [id: string]
  /** Set once it wants to leave a barrier. */
  withdrawal?: { readonly failure: string; readonly done: Deferred.Deferred<boolean> }
}

/** The outcome of a waiter that no longer awaits one. */
const withdrawn: Outcome = Effect.never

export class Waiters<A> {
  size = 0
  readonly #core: Owner
  readonly #groups = new Map<string, Group>()
  readonly #toWake: Array<readonly [Waiter, Outcome]> = []

  constructor(core: Owner) {
    this.#core = core
  }

  enter(memberId: string | undefined): Seat<A, Failure> {
    const { config, link } = this.#core
    const waiter: Waiter = {
      deferred: Deferred.makeUnsafe(),
      isDecided: false,
      member: memberId === undefined ? [] : [memberId]
    }
    const arrival: Operation = ["arrive", ...waiter.member]
    const seated = isCycle(config)
      ? link.submit(arrival, (result) => this.#arrived(waiter, Replies.arrived(result)))
      : link.submit(["enter"], (result) => this.#entered(waiter, Replies.entered(result)))
    const decided = Deferred.await(waiter.deferred) as Effect.Effect<A, Failure>
    const entering = Effect.tapError(seated, () => Effect.sync(() => this.#unseat(waiter)))
    return {
      // A withdrawal that got no answer decides the waiter while its arrival is still on the way.
      outcome: Effect.suspend(() =>
        Deferred.isDoneUnsafe(waiter.deferred) ? decided : Effect.andThen(entering, decided)
      ),
      leave: (cause) =>
        isCycle(config) && !link.retract(arrival) ? this.#withdraw(waiter, cause) : this.#unseat(waiter)
    }
  }

  #entered(waiter: Waiter, reply: ReturnType<typeof Replies.entered>): void {
    if (reply === "released") this.#decide(waiter, Effect.void)
    else if (reply === "lost") this.#decide(waiter, lostWrites(this.#core.config.title))
    else if ("ending" in reply) this.#seat(waiter, [reply.ending], Effect.void)
    else this.#decide(waiter, failWith(this.#core, Replies.toReport(reply)))
  }

  #arrived(waiter: Waiter, reply: ReturnType<typeof Replies.arrived>): void {
    if (reply === "lost") return this.#decide(waiter, lostWrites(this.#core.config.title))
    if ("led" in reply) return this.#decide(waiter, Effect.succeed({ isLeader: true, generation: reply.led }))
    if ("tally" in reply) return this.#decide(waiter, failWith(this.#core, Replies.toReport(reply)))
    const { lease } = this.#core.link
    const passage = Effect.succeed({ isLeader: false, generation: reply.generation })
    this.#seat(waiter, [reply.ending, lease.name], passage)
    lease.holders.add(waiter.group!)
    if (waiter.withdrawal !== undefined) this.#sendWithdrawal(waiter)
  }

  #seat(waiter: Waiter, address: Group["address"], success: Outcome): void {
    if (waiter.isDecided) return
    const key = address.join(" ")
    // Only the store knows whether an arrival was counted before its lease ran out, so losing it decides nothing.
    const group = this.#groups.get(key) ?? { key, address, success, waiters: new Set(), lose: () => {} }
    this.#groups.set(key, group)
    waiter.group = group
    group.waiters.add(waiter)
    this.size++
  }

  /** `false` if it was decided already. */
  #unseat(waiter: Waiter): boolean {
    const { group, isDecided } = waiter
    waiter.isDecided = true
    waiter.group = undefined
    if (group?.waiters.delete(waiter)) this.size--
    if (group?.waiters.size === 0) {
      this.#groups.delete(group.key)
      this.#core.link.lease.holders.delete(group)
    }
    return !isDecided
  }

  #decide(waiter: Waiter, outcome: Outcome): void {
    if (this.#unseat(waiter)) this.#toWake.push([waiter, outcome])
  }

  #withdraw(waiter: Waiter, cause: Cause.Cause<unknown>): Step<boolean, never> {
    if (waiter.isDecided || waiter.withdrawal !== undefined) return false
    const done = Deferred.makeUnsafe<boolean>()
    waiter.withdrawal = { failure: JSON.stringify(encodeFailure({ label: waiterLabel, cause })), done }
    if (waiter.group !== undefined) this.#sendWithdrawal(waiter)
    return promptly(Deferred.await(done), () => {
      const error = storeError(
        "OutcomeUnknown",
        this.#core.config.title,
        "Redis has not confirmed that this party withdrew"
      )
      return Effect.as(Deferred.fail(waiter.deferred, error), false)
    })
  }

  /**
   * It goes first, so that the same party's next arrival cannot meet this one. If it is too late, the poll in the same
   * request decides the waiter.
   */
  #sendWithdrawal(waiter: Waiter): void {
    this.#core.link.hurry({
      operation: ["withdraw", ...waiter.group!.address, waiter.withdrawal!.failure, ...waiter.member],
      receive: (result) => Replies.yesOrNo(result) && this.#decide(waiter, withdrawn)
    })
  }

  polls(): Array<Call> {
    return [...this.#groups.values()].map((group) => ({
      operation: ["outcome", ...group.address],
      receive: (result) => {
        const outcome = this.#outcomeOf(group, Replies.outcome(result))
        if (outcome !== undefined) for (const waiter of group.waiters) this.#decide(waiter, outcome)
      }
    }))
  }

  #outcomeOf(group: Group, reply: ReturnType<typeof Replies.outcome>): Outcome | undefined {
    const { title } = this.#core.config
    if (typeof reply === "object") return failWith(this.#core, reply)
    if (reply === "expired") return leaseLost(title)
    if (reply === "lost") return lostWrites(title)
    if (reply === "forgotten") return storeError("Missing", title, "the store no longer has this wait's outcome")
    return reply === "released" ? group.success : undefined
  }

  wake(): void {
    const { link, tally } = this.#core
    // A waiter can be seated and let go by one request, whose polls did not cover it yet.
    for (const { address } of this.#groups.values()) if (address[0] <= tally.endings) link.poll()
    this.#resume()
  }

  #resume(): void {
    for (const [waiter, outcome] of this.#toWake.splice(0)) {
      if (waiter.withdrawal !== undefined)
        Deferred.doneUnsafe(waiter.withdrawal.done, Effect.succeed(outcome === withdrawn))
      Deferred.doneUnsafe(waiter.deferred, outcome)
    }
  }

  fail(error: StoreError): void {
    for (const { waiters } of this.#groups.values()) for (const waiter of waiters) this.#decide(waiter, error)
    this.#resume()
  }
}
