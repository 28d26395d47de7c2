/**
 * One handle's conversation with the store about one primitive.
 *
 * Operations are applied in the order they were submitted. One request is in flight at a time, and whatever is
 * submitted meanwhile goes into the next, so concurrent changes share a round trip. A retry is the same request, and
 * the store knows it by its session and number.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import { leaseLost, missing, storeError } from "../distributed/errors.ts"
import { randomId } from "../distributed/names.ts"
import { makeTally } from "../rules/tally.ts"
import { quote } from "../text.ts"
import type { Hub, Member } from "./hub.ts"
import { Lease } from "./lease.ts"
import { keysOf } from "./lua/script.ts"
import * as Replies from "./replies.ts"
import type { StoredTally } from "./storedTally.ts"
import type { Flight } from "./transport.ts"

const batchLimit = 256
const strayLimit = 100
const takeLease = new Set(["issue", "claim", "reclaim", "arrive", "activate"])
const safeToRepeat = new Set(["join", "meta", "read", "report", "pending", "enter", "outcome", "holds"])

export type Operation = readonly [name: string, ...arguments: ReadonlyArray<string | number>]

export interface Call {
  readonly operation: Operation
  /** Takes in the result. It runs for every call of a request before any fiber resumes, and throws on a bad result. */
  readonly receive: (result: unknown) => unknown
  readonly answer?: Deferred.Deferred<unknown, StoreError>
}

/** The core behind a link. */
export interface Listener {
  /** Whether anything here must learn of other processes' changes. */
  readonly isInterested: boolean
  /** The calls that end every request. */
  polls(): Array<Call>
  /** Runs when a request's results have been taken in, before the callers resume. */
  updated(): void
  /** Runs after the callers have resumed. */
  wake(): void
  failed(error: StoreError): void
}

export class Link implements Member {
  readonly hub: Hub
  readonly session: string = randomId()
  readonly lease: Lease = new Lease()
  readonly instance: string
  listener: Listener | undefined
  /** The tally of the latest answer. */
  tally: StoredTally = { ...makeTally(0), endings: 0, takeovers: 0 }
  /** Set for a round, whose requests must not reach the next one. */
  pinnedEpoch = -1
  /** While it is set, the link keeps the state from expiring. */
  isOpen = false
  onRetire: (() => void) | undefined
  readonly #title: string
  readonly #keys: ReadonlyArray<string>
  readonly #settings: ReadonlyArray<unknown>
  readonly #queue: Array<Call> = []
  #flight: Flight | "scheduled" | undefined
  /** The calls of the request in flight. */
  #sent: Array<Call> = []
  #wantsPoll = false
  #missedHint = false
  /** Leases that the store may still have, from requests that failed. The next request ends them. */
  #strays: Array<string> = []
  #sequence = 0
  #sentAt = performance.now()

  /** `instance` is empty until it is known. A link that is not `inUse`, such as an operator's, never delays expiry. */
  constructor(hub: Hub, name: string, title: string, instance: string, inUse: boolean = true) {
    const { channel, leaseMillis, memoryMillis, prefix, retentionMillis } = hub.settings
    this.hub = hub
    this.instance = instance
    this.#title = title
    this.#keys = keysOf(prefix, name)
    this.#settings = [channel, leaseMillis, inUse ? retentionMillis : 0, memoryMillis]
  }

  get isBusy(): boolean {
    return this.#flight !== undefined
  }

  /** Queues the operation now. The effect only awaits its result. */
  submit<A>(operation: Operation, receive: (result: unknown) => A): Effect.Effect<A, StoreError> {
    const answer = Deferred.makeUnsafe<unknown, StoreError>()
    this.#queue.push({ operation, receive, answer })
    this.#schedule()
    return Deferred.await(answer) as Effect.Effect<A, StoreError>
  }

  /** Queues a call ahead of the others. */
  hurry(call: Call): void {
    this.#queue.unshift(call)
    this.#schedule()
  }

  /** Takes an operation back. `false` if it has been sent. */
  retract(operation: Operation): boolean {
    const index = this.#queue.findIndex((call) => call.operation === operation)
    return index >= 0 && this.#queue.splice(index, 1).length > 0
  }

  /** `submit`, each time the effect runs. */
  ask<A>(operation: Operation, receive: (result: unknown) => A): Effect.Effect<A, StoreError> {
    return Effect.suspend(() => this.submit(operation, receive))
  }

  poll(): void {
    this.#wantsPoll = true
    this.#schedule()
  }

  get #isInterested(): boolean {
    return this.lease.holders.size > 0 || this.listener?.isInterested === true
  }

  hint(): void {
    if (this.#isInterested) this.poll()
    // The request in flight may be what makes the link interested, and may have been answered before the change.
    else this.#missedHint = this.isBusy
  }

  tick(now: number): void {
    const { leaseMillis, pollMillis, retentionMillis } = this.hub.settings
    if (now - this.lease.renewedAt > leaseMillis) this.lease.drop(() => leaseLost(this.#title))
    if (typeof this.#flight === "object") this.#flight.check(now)
    if (this.isBusy) return
    if (this.#isInterested || this.isOpen) {
      if (now - this.#sentAt >= (this.#isInterested ? pollMillis : retentionMillis / 4)) this.poll()
    } else {
      this.hub.remove(this)
      this.onRetire?.()
    }
  }

  #schedule(): void {
    if (this.#flight !== undefined) return
    this.#flight = "scheduled"
    this.hub.add(this)
    void Promise.resolve().then(() => this.#send())
  }

  #send(): void {
    if (this.hub.isClosed) return this.close()
    const calls = [...this.#queue.splice(0, batchLimit), ...(this.listener?.polls() ?? [])]
    if (this.#strays.length > 0)
      calls.unshift({ operation: ["abandon", ...this.#strays], receive: () => (this.#strays = []) })
    if (calls.length === 0) calls.push({ operation: ["read"], receive: () => undefined })
    const id = `${this.session}.${++this.#sequence}`
    const operations = calls.map(({ operation }) => operation)
    const needsLease = this.lease.holders.size > 0 || operations.some(([name]) => takeLease.has(name))
    const lease = needsLease ? this.lease.name : ""
    const sentAt = (this.#sentAt = performance.now())
    this.#wantsPoll = this.#missedHint = false
    this.#sent = calls
    const flight = this.hub.send({
      keys: this.#keys,
      request: JSON.stringify([
        id,
        this.session,
        this.#sequence,
        this.instance,
        this.pinnedEpoch,
        lease,
        this.#settings,
        operations
      ]),
      onReply: (reply) => this.#receive(reply, id, calls, sentAt, needsLease),
      onFailure: (kind, cause) => {
        if (kind === "corrupt")
          return this.#fail(storeError("Corrupt", this.#title, "the stored state cannot be used", cause))
        if (kind === "rejected")
          return this.#fail(storeError("Unavailable", this.#title, "Redis refused the script", cause))
        // A lease that this request took is named after it.
        if (needsLease) this.#strays = [...this.#strays.slice(-strayLimit), id]
        this.#giveUp("Redis has not answered", cause)
      }
    })
    // A client can answer before `send` returns.
    if (this.#sent === calls) this.#flight = flight
  }

  /** Ends the request in flight, and returns its calls. */
  #land(): Array<Call> {
    const sent = this.#sent
    this.#sent = []
    this.#flight = undefined
    return sent
  }

  #receive(text: unknown, id: string, calls: Array<Call>, sentAt: number, renews: boolean): boolean {
    let values: Array<unknown>
    try {
      const json = JSON.parse(String(text)) as Record<string, unknown>
      if (json.id !== id) return false
      const reply = Replies.reply(json)
      if ("refusal" in reply) {
        this.#fail(this.#refusal(reply))
        return true
      }
      if (renews || reply.lease !== "") this.lease.confirm(reply.lease, sentAt, () => leaseLost(this.#title))
      this.#wantsPoll ||= reply.behind
      this.tally = reply.tally
      values = calls.map((call, index) => call.receive(reply.results[index]))
    } catch (cause) {
      this.#fail(storeError("Corrupt", this.#title, "the store's answer is not valid", cause))
      return true
    }
    this.#land()
    if (this.#queue.length > 0 || this.#wantsPoll || (this.#missedHint && this.#isInterested)) this.#schedule()
    this.listener?.updated()
    calls.forEach(({ answer }, index) => answer && Deferred.doneUnsafe(answer, Effect.succeed(values[index])))
    this.listener?.wake()
    return true
  }

  #refusal({ detail, refusal }: Replies.Refusal): StoreError {
    if (refusal === "Missing" || refusal === "LeaseLost") {
      this.isOpen = false
      return (refusal === "Missing" ? missing : leaseLost)(this.#title)
    }
    return storeError(
      refusal,
      this.#title,
      refusal === "Corrupt" ? detail! : `the state has format version ${quote(detail)}`
    )
  }

  #giveUp(what: string, cause?: unknown): void {
    this.#fail(
      storeError("Unavailable", this.#title, what, cause),
      storeError("OutcomeUnknown", this.#title, what, cause)
    )
  }

  /** The store may hold something under the lease that nobody here knows of, so the lease goes too. */
  #fail(error: StoreError, errorOfSentChanges: StoreError = error): void {
    const sent = this.#land()
    const unsent = this.#queue.splice(0)
    if (this.lease.name !== "") this.#strays.push(this.lease.name)
    this.lease.drop(() => error)
    for (const { answer, operation } of sent) {
      if (answer) Deferred.doneUnsafe(answer, Effect.fail(safeToRepeat.has(operation[0]) ? error : errorOfSentChanges))
    }
    for (const { answer } of unsent) if (answer) Deferred.doneUnsafe(answer, Effect.fail(error))
    this.listener?.failed(error)
  }

  close(): void {
    if (typeof this.#flight === "object") this.#flight.stop()
    this.#giveUp("the store's layer has closed")
  }
}
