/**
 * One request's work on one name: applying a change with what explains it, and keeping leases. A session has one lease
 * for all that it holds, so renewing costs the same however much that is. The next request from anyone notices expiry.
 */
import type { Failure } from "../../Checkpoint.ts"
import { decodeFailure } from "../remoteFailure.ts"
import { type Change, type Config, outcomeOf, type Report, type Verdict } from "../rules/rules.ts"
import { cancelled, isSameTally, listLimit, listsLatestFailure } from "../rules/tally.ts"
import { waiterLabel } from "../core/outcome.ts"
import { historyLimit, idOf, reapLimit, type Request, type StoreReport } from "../store/protocol.ts"
import { expiredRoundReason, lapseMessage, unclaimedMessage } from "../store/storeErrors.ts"
import type { Row, State, Steps, Storage, StoredCheckpoint } from "./storage.ts"

export const failureOf = (label: string | undefined, message: string): Failure =>
  decodeFailure({ label, ending: "die", message })

type Why = { readonly reason?: string | undefined; readonly failure?: Failure | undefined }

export class Execution {
  readonly storage: Storage
  readonly request: Request
  readonly state: State
  readonly config: Config
  readonly now: number
  lease: string
  isRemoved = false
  /** The latest deadline that the state must outlive. */
  #lastDeadline = 0

  constructor(storage: Storage, request: Request, state: State, config: Config, now: number) {
    this.storage = storage
    this.request = request
    this.state = state
    this.config = config
    this.now = now
    this.lease = request.lease
  }

  /** Runs before and after the operations, for what happens to a kind without anyone asking. */
  *review(): Steps {}

  /** The state outlives the deadlines of its open checkpoints, or a later joiner would find no trace of them. */
  setExpiry(wasWaiting: boolean): void {
    const { config, lease, now, state } = this
    const { leaseMillis, retentionMillis } = this.request
    // What has ended for good is no longer in use, unless work still runs under it.
    if (retentionMillis === 0 || (config.rules.isFinal && !wasWaiting && lease === "" && state.expiresAt > 0)) return
    const isLongLease = lease !== "" && state.tally.open > 0 && 2 * leaseMillis > retentionMillis
    const outlives = Math.max(now, this.#lastDeadline, isLongLease ? now + leaseMillis : 0)
    const shrinks = state.isExtended && outlives === now && state.tally.open === 0
    state.isExtended = outlives > now || (state.isExtended && !shrinks)
    const expiry = outlives + retentionMillis
    if (shrinks || expiry - state.expiresAt > Math.min(1000, retentionMillis / 10)) state.expiresAt = expiry
  }

  *apply(change: Change | undefined, amount: number, why: Why = {}): Steps<Verdict> {
    const { config, state, storage } = this
    const { tally } = state
    const before = { ...tally }
    const verdict = change?.(tally, config, amount) ?? "ended"
    if (isSameTally(before, tally)) return verdict
    if (tally.epoch !== before.epoch) {
      yield* storage.removeKind("checkpoint")
      yield* storage.removeKind("takeover")
      state.isLost = false
    }
    if (tally.failed > before.failed && listsLatestFailure(tally))
      yield* this.#keep("failure", tally.failed, why.failure!)
    if (tally.halt === cancelled && before.halt !== cancelled) state.reason = why.reason
    const outcome = outcomeOf(before, tally, config)
    if (!state.awaited || outcome === "waiting") return verdict
    state.awaited = false
    tally.endings++
    if (outcome === "released") return verdict
    const reset = outcome === "reset" && { tally: { ...tally, halt: cancelled }, reason: config.rules.resetReason }
    yield* this.#keep("ending", (state.badEnding = tally.endings), { ...this.standing(), ...reset })
    return verdict
  }

  *#keep(kind: "failure" | "ending", order: number, value: Failure | Omit<Report, "failures">): Steps {
    yield* this.storage.put(kind, { key: `${order}`, order, value })
    if (++this.state.rows[kind] <= historyLimit) return
    const [oldest] = yield* this.storage.listInOrder(kind, { limit: 1 })
    yield* this.storage.remove(kind, oldest!.key)
    this.state.rows[kind]--
    if (kind === "ending") this.state.forgotten = oldest!.order
  }

  standing(): Omit<Report, "failures"> {
    const { leaver, reason, tally } = this.state
    return { tally: { ...tally }, reason, leaver: tally.left === 1 ? leaver : undefined }
  }

  *report(of: Omit<Report, "failures"> = this.standing()): Steps<StoreReport> {
    const { cleared, failed } = of.tally
    const rows =
      failed > cleared ? yield* this.storage.listInOrder("failure", { above: cleared, limit: listLimit }) : []
    return {
      ...of,
      failures: rows.filter(({ order }) => order <= failed).map(({ value }) => value),
      isLost: this.state.isLost
    }
  }

  *setDeadline(key: string, at: number): Steps {
    yield* this.storage.put("deadline", { key, order: at, value: null })
    if (this.state.checkAt === 0 || at < this.state.checkAt) this.state.checkAt = at
  }

  /** Renews the lease, unless it has expired. */
  *renewLease(): Steps {
    if (this.lease === "" || this.request.leaseMillis === 0) return
    const isAlive = ((yield* this.storage.get("deadline", `lease:${this.lease}`))?.order ?? 0) > this.now
    if (isAlive) yield* this.setDeadline(`lease:${this.lease}`, this.now + this.request.leaseMillis)
    else this.lease = ""
  }

  *ownLease(): Steps<string> {
    if (this.lease !== "") return this.lease
    this.lease = idOf(this.request)
    if (this.request.leaseMillis > 0)
      yield* this.setDeadline(`lease:${this.lease}`, this.now + this.request.leaseMillis)
    return this.lease
  }

  /** Puts a checkpoint under a lease, or under none, perhaps with a time to claim it by. */
  *hold(row: Row<StoredCheckpoint>, lease: string | undefined, claimBy?: number): Steps {
    if (row.value.hasDeadline) yield* this.storage.remove("deadline", `claim:${row.key}`)
    if (claimBy !== undefined) yield* this.setDeadline(`claim:${row.key}`, claimBy)
    this.#lastDeadline = Math.max(this.#lastDeadline, claimBy ?? 0)
    yield* this.storage.put("checkpoint", {
      ...row,
      group: lease,
      value: { ...row.value, hasDeadline: claimBy !== undefined }
    })
  }

  *settle({ key, value }: Row<StoredCheckpoint>, failure: Failure | undefined): Steps<Verdict> {
    const { config, state, storage } = this
    if (value.hasDeadline) yield* storage.remove("deadline", `claim:${key}`)
    yield* storage.remove("checkpoint", key)
    if (state.tally.left === 0) state.leaver = value.label
    return yield* this.apply(failure ? config.rules.fail : config.rules.checkIn, state.tally.epoch, { failure })
  }

  /** Returns how much of the budget it used. It is done if that is less than all. */
  *expire(lease: string, budget: number): Steps<number> {
    const { config, state, storage } = this
    const notes = yield* storage.listInGroup("takeover", { group: lease, limit: budget })
    for (const { key } of notes) yield* storage.remove("takeover", key)
    const rows = yield* storage.listInGroup("checkpoint", { group: lease, limit: budget - notes.length })
    for (const row of rows) yield* this.settle(row, failureOf(row.value.label, lapseMessage(row.value.process)))
    const arrivals = (yield* storage.get("arrivals", lease))?.value
    if (arrivals !== undefined && arrivals.ending > state.tally.endings && arrivals.count > 0) {
      yield* this.apply(config.rules.withdraw, arrivals.count, {
        failure: failureOf(waiterLabel, lapseMessage("its process"))
      })
      yield* storage.put("arrivals", { key: lease, value: { ending: arrivals.ending, count: 0, isExpired: true } })
    }
    // Kept for a while, so that a process that was only stalled can learn whether it passed.
    if (arrivals !== undefined) yield* this.setDeadline(`arrivals:${lease}`, this.now + this.request.memoryMillis)
    if (state.owner === lease) {
      state.owner = undefined
      yield* this.apply(config.rules.changes.cancel, 0, { reason: expiredRoundReason })
    }
    return notes.length + rows.length
  }

  /** Acts on the deadlines that have passed. */
  *reap(): Steps {
    const { now, state, storage } = this
    for (let budget = reapLimit; ; budget--) {
      const [due] = yield* storage.listInOrder("deadline", { limit: 1 })
      state.checkAt = due?.order ?? 0
      if (due === undefined || state.checkAt > now || budget <= 0) return
      const [kind, key] = due.key.split(":") as ["lease" | "claim" | "session" | "arrivals", string]
      const keepUntil = kind === "session" ? ((yield* storage.get(kind, key))?.value.keepUntil ?? 0) : 0
      const unclaimed = kind === "claim" ? yield* storage.get("checkpoint", key) : undefined
      if (unclaimed !== undefined) yield* this.settle(unclaimed, failureOf(unclaimed.value.label, unclaimedMessage))
      if (kind === "lease") budget -= yield* this.expire(key, budget)
      if (keepUntil > now) {
        yield* storage.put("deadline", { ...due, order: keepUntil })
      } else if (budget > 0) {
        yield* storage.remove("deadline", due.key)
        if (kind === "session" || kind === "arrivals") yield* storage.remove(kind, key)
      }
    }
  }
}
