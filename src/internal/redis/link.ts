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
import { leaseLost, lostWrites, missing, storeError } from "../distributed/errors.ts"
import { randomId } from "../distributed/names.ts"
import { makeTally } from "../rules/tally.ts"
import { quote } from "../text.ts"
import type { Hub, Member } from "./hub.ts"
import { Lease } from "./lease.ts"
import { keysOf } from "./lua/script.ts"
import type * as Replies from "./replies.ts"
import type { StoredTally } from "./storedTally.ts"
import type { Flight } from "./transport.ts"

const batchLimit = 256
const strayLimit = 100
const takeLease = new Set(["issue", "claim", "reclaim", "arrive", "activate"])
const safeToRepeat = new Set(["join", "meta", "instance", "read", "report", "pending", "enter", "outcome", "holds"])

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
  /** The store's layer is closing. */
  release(error: StoreError): void
}

export class Link implements Member {
  readonly hub: Hub
  readonly session: string = randomId()
  readonly lease: Lease = new Lease()
  readonly instance: string
  listener: Listener | undefined
  /** The tally of the latest answer. */
  tally: StoredTally = { ...makeTally(0), endings: 0, takeovers: 0, untoldTakeovers: 0 }
  /** Set for a round, whose requests must not reach the next one. */
  pinnedEpoch = -1
  /** While it is set, the link keeps the state from expiring. */
  isOpen = false
  /** While it is set, the link stays to check that the store has kept its last change. */
  lingers = false
  onRetire: (() => void) | undefined
  readonly #title: string
  readonly #keys: ReadonlyArray<string>
  readonly #inUse: boolean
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
  /** What the store must still have: the latest version seen, and this link's latest change, which it remembers. */
  #version = 0
  #written = { sequence: 0, rememberedUntil: 0, at: -Infinity }

  /** `instance` is empty until it is known. A link that is not `inUse`, such as an operator's, never delays expiry. */
  constructor(hub: Hub, name: string, title: string, instance: string, inUse: boolean = true) {
    this.hub = hub
    this.instance = instance
    this.#title = title
    this.#keys = keysOf(hub.settings.prefix, name)
    this.#inUse = inUse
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
    const { leaseMillis, memoryMillis, pollMillis, retentionMillis } = this.hub.settings
    if (now - this.lease.renewedAt > leaseMillis) this.lease.drop(() => leaseLost(this.#title))
    if (typeof this.#flight === "object") this.#flight.check(now)
    if (this.isBusy) return
    // Only this link can tell that a failover lost its change, so it looks for a while, ever more rarely.
    const age = now - this.#written.at
    const checkMillis = age < memoryMillis / 2 ? Math.max(pollMillis, age / 3) : Infinity
    if (this.#isInterested || this.isOpen || (this.lingers && checkMillis < Infinity)) {
      const idleMillis = Math.min(checkMillis, this.isOpen ? retentionMillis / 4 : Infinity)
      if (now - this.#sentAt >= (this.#isInterested ? pollMillis : idleMillis)) this.poll()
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
    const inUse = this.#inUse && (calls.length > 0 || this.isOpen || this.#isInterested)
    if (calls.length === 0) calls.push({ operation: ["read"], receive: () => undefined })
    const id = `${this.session}.${++this.#sequence}`
    const operations = calls.map(({ operation }) => operation)
    const needsLease = this.lease.holders.size > 0 || operations.some(([name]) => takeLease.has(name))
    const lease = needsLease ? this.lease.name : ""
    const sentAt = (this.#sentAt = performance.now())
    this.#wantsPoll = this.#missedHint = false
    this.#sent = calls
    const { channel, leaseMillis, memoryMillis, retentionMillis } = this.hub.settings
    const flight = this.hub.send({
      id,
      keys: this.#keys,
      request: JSON.stringify([
        id,
        this.session,
        this.#sequence,
        this.instance,
        this.pinnedEpoch,
        lease,
        [channel, leaseMillis, inUse ? retentionMillis : 0, memoryMillis],
        operations,
        [this.#version, this.#written.sequence, this.#written.rememberedUntil]
      ]),
      onReply: (reply) => this.#receive(reply, calls, sentAt, needsLease),
      onFailure: (kind, cause) => {
        if (kind === "corrupt")
          return this.#fail(storeError("Corrupt", this.#title, "the stored state cannot be used", cause))
        if (kind === "refused")
          return this.#fail(storeError("Unavailable", this.#title, "Redis refused the script", cause))
        // A lease that this request took is named after it.
        if (needsLease) this.#strays = [...this.#strays.slice(-strayLimit), id]
        this.#giveUp("Redis has not confirmed the request", cause)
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

  #receive(reply: Replies.Answer | Replies.Refusal, calls: Array<Call>, sentAt: number, renews: boolean): void {
    if ("refusal" in reply) return this.#fail(this.#refusal(reply))
    const { now, results } = reply
    this.#version = reply.version
    this.tally = reply.tally
    if (results === "lost" || calls.some(({ operation }) => !safeToRepeat.has(operation[0]))) {
      // The answer can be a retry's, from later than the change.
      const rememberedUntil = Math.floor(now - (performance.now() - sentAt) + 0.9 * this.hub.settings.memoryMillis)
      this.#written = { sequence: this.#sequence, rememberedUntil, at: sentAt }
    }
    if (results === "lost") return this.#fail(lostWrites(this.#title))
    let values: Array<unknown>
    try {
      if (renews || reply.lease !== "") this.lease.confirm(reply.lease, sentAt, () => leaseLost(this.#title))
      this.#wantsPoll ||= reply.behind
      values = calls.map((call, index) => call.receive(results[index]))
    } catch (cause) {
      return this.#fail(storeError("Corrupt", this.#title, "the store's answer is not valid", cause))
    }
    this.#land()
    if (this.#queue.length > 0 || this.#wantsPoll || (this.#missedHint && this.#isInterested)) this.#schedule()
    this.listener?.updated()
    calls.forEach(({ answer }, index) => answer && Deferred.doneUnsafe(answer, Effect.succeed(values[index])))
    this.listener?.wake()
  }

  #refusal({ detail, refusal }: Replies.Refusal): StoreError {
    if (refusal === "Missing" || refusal === "LeaseLost") {
      this.isOpen = this.lingers = false
      return (refusal === "Missing" ? missing : leaseLost)(this.#title)
    }
    return refusal === "UnsupportedFormat"
      ? storeError(refusal, this.#title, `the state has format version ${quote(detail)}`)
      : storeError("Corrupt", this.#title, detail!)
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

  /** Gives up what is held, so that other processes need not wait for the lease to expire. */
  release(): void {
    const error = storeError("LeaseLost", this.#title, "the store's layer has closed")
    this.listener?.release(error)
    if (this.lease.holders.size === 0) return
    this.#strays.push(this.lease.name)
    this.lease.drop(() => error)
    this.poll()
  }

  close(): void {
    if (typeof this.#flight === "object") this.#flight.stop()
    this.#giveUp("the store's layer has closed")
  }
}
