/**
 * One handle's conversation with the store about one name.
 *
 * Operations are applied in the order they were submitted. One request is under way at a time, and whatever is
 * submitted meanwhile goes into the next, so concurrent changes share a round trip.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import { makeTally } from "../rules/tally.ts"
import { addLimit } from "./batchProtocol.ts"
import { randomId } from "./names.ts"
import { idOf, isRead, nothingSeen, type Name, type Operation, type Operations, type Refusal } from "./protocol.ts"
import type { Reply, Request, ResultOf, StoreTally } from "./protocol.ts"
import { leaseLost, lostWrites, refused, storeError } from "./storeErrors.ts"
import type { Client } from "./client.ts"
import { Lease } from "./lease.ts"
import type { Retrying } from "./delivery.ts"

const batchLimit = 256
const strayLimit = 100
const takeLease = new Set<Name>(["issue", "claim", "reclaim", "arrive", "activate", "start", "startStep"])

type Asking<N extends Name> = readonly [N, ...Parameters<Operations[N]>]

export interface Call {
  readonly operation: Operation
  /** Takes in the result. It runs for every call of a request before any fiber resumes. */
  readonly receive: (result: never) => unknown
  readonly answer?: Deferred.Deferred<unknown, StoreError>
}

/** The back end that a session serves. */
export interface Owner {
  /** Whether anything here must learn of other processes' changes. */
  readonly isInterested: boolean
  /** The calls that end every request. */
  polls(): Array<Call>
  /** Runs when a request's results have been taken in, before the callers resume. */
  updated(): void
  /** Runs after the callers have resumed, with the error if the request failed. */
  finished(error?: StoreError): void
}

/** `"operator"`: never delays expiry. `"claims"` and `"jobs"`: stay for a while, to check that their changes are kept. */
export type Purpose = "handle" | "claims" | "batch" | "jobs" | "operator"

const expected = {
  handle: "primitive",
  claims: "primitive",
  batch: "batch",
  jobs: "batch",
  operator: "either"
} as const

/** How many of the calls fit into one request. */
const fitting = (calls: ReadonlyArray<Call>): number => {
  let [count, keys] = [0, 0]
  for (; count < Math.min(calls.length, batchLimit); count++) {
    const { operation } = calls[count]!
    if (operation[0] === "add") keys += operation[1].length
    if (keys > addLimit) break
  }
  return count
}

export class Session {
  readonly client: Client
  readonly id: string = randomId()
  readonly lease: Lease = new Lease()
  readonly instance: string
  owner: Owner | undefined
  /** The tally of the latest reply. */
  tally: StoreTally = { ...makeTally(0), endings: 0, takeovers: 0, untoldTakeovers: 0 }
  /** Set for a round, whose requests must not reach the next one. */
  round = -1
  /** Results that are known without asking. */
  known: { readonly [N in Name]?: ResultOf<N> } | undefined
  onRetire: (() => void) | undefined
  readonly #name: string
  readonly #title: string
  readonly #purpose: Purpose
  readonly #queue: Array<Call> = []
  #sending: Retrying | "scheduled" | undefined
  /** The calls of the request under way. */
  #sent: Array<Call> = []
  #isOpen = false
  #isActive = false
  #wantsPoll = false
  #missedHint = false
  /** Leases that the store may still have, from requests that failed. The next request ends them. */
  #strays: Array<string> = []
  #sequence = 0
  #sentAt = performance.now()
  #writtenAt = -Infinity
  #seen: Request["seen"] = nothingSeen

  constructor(client: Client, name: string, title: string, instance: string, purpose: Purpose = "handle") {
    this.client = client
    this.instance = instance
    this.#name = name
    this.#title = title
    this.#purpose = purpose
  }

  get isBusy(): boolean {
    return this.#sending !== undefined
  }

  get #isInterested(): boolean {
    return this.lease.size > 0 || this.owner?.isInterested === true
  }

  /** While it is open, the session keeps the state from expiring. */
  setOpen(isOpen: boolean): void {
    this.#isOpen = isOpen
    this.review()
  }

  /** Joins the client's active sessions while there is anything to do, and leaves them otherwise. */
  review(): void {
    const isChecking =
      (this.#purpose === "claims" || this.#purpose === "jobs") &&
      performance.now() - this.#writtenAt < this.client.memoryMillis / 2
    const isActive = this.#isOpen || this.isBusy || this.#isInterested || isChecking
    if (isActive === this.#isActive) return
    this.client.setActive(this, (this.#isActive = isActive))
    if (this.#purpose !== "operator") this.client.server.inProcess?.countUser(this.#name, isActive ? 1 : -1)
    if (!isActive) this.onRetire?.()
  }

  /** Queues the operation now. The effect only awaits its result. */
  submit<N extends Name, A = ResultOf<N>>(
    operation: Asking<N>,
    receive: (result: ResultOf<N>) => A = (result) => result as A
  ): Effect.Effect<A, StoreError> {
    const known = this.known?.[operation[0]]
    if (known !== undefined) return Effect.succeed(receive(known as ResultOf<N>))
    const call = {
      operation: operation as unknown as Operation,
      receive,
      answer: Deferred.makeUnsafe<unknown, StoreError>()
    }
    const diverted = this.client.server.divert?.(
      { name: this.#name, title: this.#title, instance: this.instance, expects: expected[this.#purpose] },
      call.operation
    )
    if (diverted === undefined || diverted.isSentToo) {
      this.#queue.push(call)
      this.#schedule()
    }
    const answer = diverted
      ? Effect.map(diverted.answer, (result) => receive(result as ResultOf<N>))
      : Deferred.await(call.answer)
    return answer as Effect.Effect<A, StoreError>
  }

  /** `submit`, each time the effect runs. */
  ask<N extends Name, A = ResultOf<N>>(
    operation: Asking<N>,
    receive?: (result: ResultOf<N>) => A
  ): Effect.Effect<A, StoreError> {
    return Effect.suspend(() => this.submit(operation, receive))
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

  poll(): void {
    this.#wantsPoll = true
    this.#schedule()
  }

  hint(): void {
    if (this.#isInterested) this.poll()
    // The request under way may be what makes the session interested, and may have been answered before the change.
    else this.#missedHint = this.isBusy
  }

  tick(now: number): void {
    const { leaseMillis, memoryMillis, pollMillis, retentionMillis } = this.client
    if (now - this.lease.renewedAt > leaseMillis) this.lease.drop(() => leaseLost(this.#title))
    if (typeof this.#sending === "object") this.#sending.check(now)
    // Only this session can tell that a failover lost its change, so it looks for a while, ever more rarely.
    const age = now - this.#writtenAt
    const checkMillis = age < memoryMillis / 2 ? Math.max(pollMillis, age / 3) : Infinity
    const idleMillis = Math.min(checkMillis, this.#isOpen ? retentionMillis / 4 : Infinity)
    if (!this.isBusy && now - this.#sentAt >= (this.#isInterested ? pollMillis : idleMillis)) this.poll()
    this.review()
  }

  #schedule(): void {
    if (this.#sending !== undefined) return
    this.#sending = "scheduled"
    this.review()
    // A store inside the process has no round trip to share.
    if (this.client.server.inProcess) this.#send()
    else void Promise.resolve().then(() => this.#send())
  }

  #send(): void {
    const { client, lease } = this
    if (client.isClosed) return this.close()
    const calls = [...this.#queue.splice(0, fitting(this.#queue)), ...(this.owner?.polls() ?? [])]
    if (this.#strays.length > 0)
      calls.unshift({
        operation: ["abandon", ...this.#strays],
        receive: () => {
          this.#strays = []
        }
      })
    const inUse = this.#purpose !== "operator" && (calls.length > 0 || this.#isOpen || this.#isInterested)
    if (calls.length === 0) calls.push({ operation: ["read"], receive: () => undefined })
    const operations = calls.map(({ operation }) => operation)
    const needsLease = lease.size > 0 || operations.some(([name]) => takeLease.has(name))
    const request: Request = {
      name: this.#name,
      expects: expected[this.#purpose],
      session: this.id,
      sequence: ++this.#sequence,
      instance: this.instance,
      round: this.round,
      lease: needsLease ? lease.name : "",
      leaseMillis: client.leaseMillis,
      retentionMillis: inUse ? client.retentionMillis : 0,
      memoryMillis: client.memoryMillis,
      seen: this.#seen,
      operations
    }
    this.#sentAt = performance.now()
    this.#wantsPoll = false
    this.#missedHint = false
    this.#sent = calls
    const retrying = client.send(
      request,
      (reply) => this.#receive(reply, operations, needsLease),
      (kind, cause) => {
        if (kind === "corrupt")
          return this.#fail(storeError("Corrupt", this.#title, "the stored state cannot be used", cause))
        if (kind === "refused")
          return this.#fail(storeError("Unavailable", this.#title, "the store refused the request", cause))
        if (needsLease) this.#strays = [...this.#strays.slice(-strayLimit), idOf(request)]
        this.#giveUp("the store has not confirmed the request", cause)
      }
    )
    // A store can answer before `send` returns.
    if (this.#sent === calls) this.#sending = retrying
  }

  /** Ends the request under way, and returns its calls. */
  #takeSent(): Array<Call> {
    const sent = this.#sent
    this.#sent = []
    this.#sending = undefined
    return sent
  }

  #receive(reply: Reply, operations: ReadonlyArray<Operation>, renews: boolean): void {
    if ("refusal" in reply) return this.#fail(this.#refusal(reply))
    const { now, results, version } = reply
    this.tally = reply.tally
    if (results === "lost" || !operations.every(isRead)) {
      // The reply can be a retry's, from later than the change.
      const sentByStore = now - (performance.now() - (this.#writtenAt = this.#sentAt))
      this.#seen = {
        version,
        sequence: this.#sequence,
        rememberedUntil: Math.floor(sentByStore + 0.9 * this.client.memoryMillis)
      }
    } else this.#seen = { ...this.#seen, version }
    if (results === "lost") return this.#fail(lostWrites(this.#title))
    if (renews || reply.lease !== "") {
      // Under another name, the lease that was presented has expired.
      if (reply.lease !== this.lease.name) this.lease.drop(() => leaseLost(this.#title))
      this.lease.name = reply.lease
      this.lease.renewedAt = this.#sentAt
    }
    this.#wantsPoll ||= reply.behind
    const values = this.#sent.map((call, index) => call.receive(results[index] as never))
    const calls = this.#takeSent()
    this.owner?.updated()
    calls.forEach(({ answer }, index) => answer && Deferred.doneUnsafe(answer, Effect.succeed(values[index])))
    this.owner?.finished()
    if (this.#queue.length > 0 || this.#wantsPoll || (this.#missedHint && this.#isInterested)) this.#schedule()
    this.review()
  }

  #refusal(reply: Refusal): StoreError {
    if (reply.refusal === "Missing" || reply.refusal === "LeaseLost")
      [this.#isOpen, this.#writtenAt] = [false, -Infinity]
    return refused(this.#title, reply)
  }

  #giveUp(what: string, cause?: unknown): void {
    this.#fail(
      storeError("Unavailable", this.#title, what, cause),
      storeError("OutcomeUnknown", this.#title, what, cause)
    )
  }

  /** The store may have something under the lease that nobody here knows of, so the lease goes too. */
  #fail(error: StoreError, errorOfSentChanges: StoreError = error): void {
    const sent = this.#takeSent()
    const unsent = this.#queue.splice(0)
    if (this.lease.name !== "") this.#strays.push(this.lease.name)
    this.lease.drop(() => error)
    for (const { answer, operation } of sent) {
      if (answer) Deferred.doneUnsafe(answer, Effect.fail(isRead(operation) ? error : errorOfSentChanges))
    }
    for (const { answer } of unsent) if (answer) Deferred.doneUnsafe(answer, Effect.fail(error))
    this.owner?.finished(error)
    this.review()
  }

  /** Gives up what is under the lease, so that other processes need not wait for it to expire. */
  release(): void {
    if (this.lease.size === 0) return
    this.#strays.push(this.lease.name)
    this.lease.drop(() => storeError("LeaseLost", this.#title, "the store's layer has closed"), true)
    this.poll()
  }

  close(): void {
    if (typeof this.#sending === "object") this.#sending.stop()
    this.#isOpen = false
    this.#giveUp("the store's layer has closed")
  }
}
