/** What each operation of the protocol does. */
import * as Duration from "effect/Duration"
import type { Pending } from "../../Checkpoint.ts"
import { type Change, fromJob } from "../rules/rules.ts"
import { listLimit, seenSince } from "../rules/tally.ts"
import type { BatchOperations } from "../store/batchProtocol.ts"
import { type Name, type Operations, type ResultOf, takeoverLimit } from "../store/protocol.ts"
import type { Row, Steps, StoredCheckpoint } from "./storage.ts"
import type { Transaction } from "./execution.ts"

export type Implementation<Names extends Name, Tx> = {
  [N in Names]: (tx: Tx, ...args: Parameters<Operations[N]>) => Steps<ResultOf<N>>
}

function* meta({ state }: Transaction): Steps<ResultOf<"meta">> {
  return state.meta
}

function* heldBy({ storage }: Transaction, id: string, holder: string): Steps<Row<StoredCheckpoint> | undefined> {
  const row = yield* storage.get("checkpoint", id)
  return row?.value.holder === holder ? row : undefined
}

function* setAwaits({ storage }: Transaction, member: string | undefined, awaits: number): Steps {
  const row = member === undefined ? undefined : yield* storage.get("checkpoint", member)
  if (row !== undefined) yield* storage.put("checkpoint", { ...row, value: { ...row.value, awaits } })
}

function* askedBy({ storage }: Transaction, job: string | undefined, change?: Change): Steps<Change | undefined> {
  return change && job !== undefined && (yield* storage.get("checkpoint", job)) ? fromJob(change) : change
}

export const operations: Implementation<Exclude<Name, keyof BatchOperations>, Transaction> = {
  join: meta,
  meta,
  instance: meta,
  *read({ now, state }, watchMillis) {
    if (watchMillis !== undefined) state.watchedUntil = Math.max(state.watchedUntil, now + watchMillis)
    return null
  },
  report: (tx, since) => tx.report({ ...tx.standing(), tally: seenSince(tx.state.tally, since) }),
  /** A member that waits at its barrier is not missing. */
  *pending({ now, state, storage }) {
    const pending: Array<Pending> = []
    for (let above = 0; pending.length < listLimit;) {
      const page = yield* storage.list("checkpoint", { above, limit: listLimit })
      for (const {
        value: { awaits = 0, label, since }
      } of page) {
        if (awaits <= state.tally.endings) pending.push({ label, age: Duration.millis(Math.max(0, now - since)) })
      }
      if (page.length < listLimit) break
      above = page.at(-1)!.order!
    }
    return pending.slice(0, listLimit)
  },
  *idle({ now, state }) {
    return Math.max(0, now - state.changedAt)
  },
  *change(tx, name, amount, reason, job) {
    return yield* tx.apply(yield* askedBy(tx, job, tx.config.rules.changes[name]), amount, { reason })
  },
  *once(tx, key) {
    if (tx.state.tally.count === 0 || (yield* tx.storage.get("once", key))) return false
    yield* tx.storage.put("once", { key, value: null })
    return (yield* tx.apply(tx.config.rules.changes.subtract, 1)) !== "ended"
  },
  *remove(tx) {
    return (tx.isRemoved = true)
  },

  *enter(tx) {
    if (tx.state.isLost) return "lost"
    const verdict = yield* tx.apply(tx.config.rules.enter, 1)
    if (verdict !== "ok") return verdict === "zero" ? "released" : yield* tx.report()
    tx.state.awaited = true
    return { ending: tx.state.tally.endings + 1 }
  },
  *arrive(tx, member) {
    const { generation } = tx.state.tally
    const entered = yield* operations.enter(tx)
    if (entered === "released") return { led: generation }
    if (entered === "lost" || "tally" in entered) return entered
    const { ending } = entered
    const key = yield* tx.ownLease()
    const before = (yield* tx.storage.get("arrivals", key))?.value
    const count = before?.ending === ending ? before.count + 1 : 1
    // A lease that cannot expire needs no record of what to take back.
    if (tx.request.leaseMillis > 0) yield* tx.storage.put("arrivals", { key, value: { ending, count } })
    yield* setAwaits(tx, member, ending)
    return { ending, generation }
  },
  *withdraw(tx, ending, key, failure, member) {
    const arrivals = (yield* tx.storage.get("arrivals", key))?.value
    if (ending <= tx.state.tally.endings || (tx.request.leaseMillis > 0 && !arrivals?.count)) return false
    if (arrivals) yield* tx.storage.put("arrivals", { key, value: { ...arrivals, count: arrivals.count - 1 } })
    yield* setAwaits(tx, member, 0)
    yield* tx.apply(tx.config.rules.withdraw, 1, { failure })
    return true
  },
  *outcome(tx, ending, lease) {
    const { state, storage } = tx
    if (state.isLost) return "lost"
    yield* tx.apply(tx.config.rules.whileAwaited, 0)
    if (lease !== undefined && tx.request.leaseMillis > 0) {
      const arrivals = (yield* storage.get("arrivals", lease))?.value
      if (arrivals === undefined || (arrivals.isExpired && arrivals.ending === ending)) return "expired"
    }
    // If the store has lost this wait's beginning, no ending would ever be recorded.
    if (ending > state.tally.endings)
      return state.awaited && ending === state.tally.endings + 1 ? "waiting" : "forgotten"
    const bad = ending <= state.badEnding ? yield* storage.get("ending", `${ending}`) : undefined
    return bad ? yield* tx.report(bad.value) : ending <= state.forgotten ? "forgotten" : "released"
  },

  *issue(tx, key, process, label, job) {
    const verdict = yield* tx.apply(yield* askedBy(tx, job, tx.config.rules.issue), 1)
    if (verdict !== "ok") return verdict
    const { epoch, issued } = tx.state.tally
    yield* tx.hold({ key, order: issued, value: { label, since: tx.now, holder: key, process } }, yield* tx.ownLease())
    return epoch
  },
  *settle(tx, id, holder, failure) {
    const row = yield* heldBy(tx, id, holder)
    return row !== undefined && ((yield* tx.settle(row, failure)) !== "late" || "late")
  },
  *handOff(tx, id, holder, claimMillis) {
    const row = yield* heldBy(tx, id, holder)
    if (row !== undefined) yield* tx.hold(row, undefined, claimMillis > 0 ? tx.now + claimMillis : undefined)
    return row !== undefined
  },
  *claim(tx, id, holder, process) {
    const row = yield* tx.storage.get("checkpoint", id)
    if (row === undefined) return null
    const { group, value } = row
    if (group !== undefined) tx.state.tally.takeovers++
    if (group !== undefined && value.holder !== holder)
      yield* tx.storage.put("takeover", { key: value.holder, group, value: null })
    yield* tx.hold({ ...row, value: { ...value, holder, process } }, yield* tx.ownLease())
    return { label: value.label, epoch: tx.state.tally.epoch }
  },
  *reclaim(tx, id, holder, process) {
    return (yield* heldBy(tx, id, holder)) ? yield* operations.claim(tx, id, holder, process) : null
  },
  *holds(tx, id, holder) {
    return (yield* heldBy(tx, id, holder)) !== undefined
  },
  *takenOver({ lease, storage }) {
    const holders = (yield* storage.list("takeover", { group: lease, limit: takeoverLimit })).map(({ key }) => key)
    for (const holder of holders) yield* storage.remove("takeover", holder)
    return holders
  },
  /** An arrival under such a lease must not meet that party's next. */
  *abandon(tx, ...leases) {
    for (const lease of leases) {
      if (!(yield* tx.storage.get("deadline", `lease:${lease}`))) continue
      yield* tx.expire(lease, 0)
      yield* tx.setDeadline(`lease:${lease}`, tx.now)
    }
    return null
  },

  *activate(tx) {
    if (tx.state.owner !== undefined) return null
    yield* tx.apply(tx.config.rules.changes.restart, 0)
    tx.state.owner = yield* tx.ownLease()
    return { epoch: tx.state.tally.epoch }
  },
  *deactivate({ state }) {
    const wasOpen = state.owner !== undefined
    state.owner = undefined
    return wasOpen
  }
}
