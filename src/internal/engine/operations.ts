/** What each operation of the protocol does. */
import * as Duration from "effect/Duration"
import type { Pending } from "../../Checkpoint.ts"
import { type Change, asEnclosed } from "../rules/rules.ts"
import { listLimit, seenSince } from "../rules/tally.ts"
import type { BatchOperations } from "../store/batchProtocol.ts"
import { type Name, type Operations, type ResultOf, takeoverLimit } from "../store/protocol.ts"
import type { Row, Steps, StoredCheckpoint } from "./storage.ts"
import type { Execution } from "./execution.ts"

export type Implementation<Names extends Name, Tx> = {
  [N in Names]: (execution: Tx, ...args: Parameters<Operations[N]>) => Steps<ResultOf<N>>
}

function* meta({ state }: Execution): Steps<ResultOf<"meta">> {
  return state.meta
}

function* heldBy({ storage }: Execution, id: string, holder: string): Steps<Row<StoredCheckpoint> | undefined> {
  const row = yield* storage.get("checkpoint", id)
  return row?.value.holder === holder ? row : undefined
}

function* setAwaits({ storage }: Execution, member: string | undefined, awaits: number): Steps {
  const row = member === undefined ? undefined : yield* storage.get("checkpoint", member)
  if (row !== undefined) yield* storage.put("checkpoint", { ...row, value: { ...row.value, awaits } })
}

function* askedBy({ storage }: Execution, enclosing: string | undefined, change?: Change): Steps<Change | undefined> {
  return change && enclosing !== undefined && (yield* storage.get("checkpoint", enclosing))
    ? asEnclosed(change)
    : change
}

export const operations: Implementation<Exclude<Name, keyof BatchOperations>, Execution> = {
  join: meta,
  meta,
  instance: meta,
  *read({ now, state }, watchMillis) {
    if (watchMillis !== undefined) state.watchedUntil = Math.max(state.watchedUntil, now + watchMillis)
    return null
  },
  report: (execution, since) =>
    execution.report({ ...execution.standing(), tally: seenSince(execution.state.tally, since) }),
  /** A member that waits at its barrier is not missing. */
  *pending({ now, state, storage }) {
    const pending: Array<Pending> = []
    for (let above = 0; pending.length < listLimit;) {
      const page = yield* storage.listInOrder("checkpoint", { above, limit: listLimit })
      for (const {
        value: { awaits = 0, label, since }
      } of page) {
        if (awaits <= state.tally.endings) pending.push({ label, age: Duration.millis(Math.max(0, now - since)) })
      }
      if (page.length < listLimit) break
      above = page.at(-1)!.order
    }
    return pending.slice(0, listLimit)
  },
  *idle({ now, state }) {
    return Math.max(0, now - state.changedAt)
  },
  *change(execution, name, amount, reason, enclosing) {
    return yield* execution.apply(yield* askedBy(execution, enclosing, execution.config.rules.changes[name]), amount, {
      reason
    })
  },
  *once(execution, key) {
    if (execution.state.tally.count === 0 || (yield* execution.storage.get("once", key))) return false
    yield* execution.storage.put("once", { key, value: null })
    return (yield* execution.apply(execution.config.rules.changes.subtract, 1)) !== "ended"
  },
  *remove(execution) {
    execution.isRemoved = true
    return true
  },

  *enter(execution) {
    if (execution.state.isLost) return "lost"
    const verdict = yield* execution.apply(execution.config.rules.enter, 1)
    if (verdict !== "ok") return verdict === "zero" ? "released" : yield* execution.report()
    execution.state.awaited = true
    return { ending: execution.state.tally.endings + 1 }
  },
  *arrive(execution, member) {
    const { generation } = execution.state.tally
    const entered = yield* operations.enter(execution)
    if (entered === "released") return { led: generation }
    if (entered === "lost" || "tally" in entered) return entered
    const { ending } = entered
    const key = yield* execution.ownLease()
    const before = (yield* execution.storage.get("arrivals", key))?.value
    const count = before?.ending === ending ? before.count + 1 : 1
    // A lease that cannot expire needs no record of what to take back.
    if (execution.request.leaseMillis > 0) yield* execution.storage.put("arrivals", { key, value: { ending, count } })
    yield* setAwaits(execution, member, ending)
    return { ending, generation }
  },
  *withdraw(execution, ending, key, failure, member) {
    const arrivals = (yield* execution.storage.get("arrivals", key))?.value
    if (ending <= execution.state.tally.endings || (execution.request.leaseMillis > 0 && !arrivals?.count)) return false
    if (arrivals) yield* execution.storage.put("arrivals", { key, value: { ...arrivals, count: arrivals.count - 1 } })
    yield* setAwaits(execution, member, 0)
    yield* execution.apply(execution.config.rules.withdraw, 1, { failure })
    return true
  },
  *outcome(execution, ending, lease) {
    const { state, storage } = execution
    if (state.isLost) return "lost"
    yield* execution.apply(execution.config.rules.whileAwaited, 0)
    if (lease !== undefined && execution.request.leaseMillis > 0) {
      const arrivals = (yield* storage.get("arrivals", lease))?.value
      if (arrivals === undefined || (arrivals.isExpired && arrivals.ending === ending)) return "expired"
    }
    // If the store has lost this wait's beginning, no ending would ever be recorded.
    if (ending > state.tally.endings)
      return state.awaited && ending === state.tally.endings + 1 ? "waiting" : "forgotten"
    const bad = ending <= state.badEnding ? yield* storage.get("ending", `${ending}`) : undefined
    return bad ? yield* execution.report(bad.value) : ending <= state.forgotten ? "forgotten" : "released"
  },

  *issue(execution, key, process, label, enclosing) {
    const verdict = yield* execution.apply(yield* askedBy(execution, enclosing, execution.config.rules.issue), 1)
    if (verdict !== "ok") return verdict
    const { epoch, issued } = execution.state.tally
    yield* execution.hold(
      { key, order: issued, value: { label, since: execution.now, holder: key, process } },
      yield* execution.ownLease()
    )
    return epoch
  },
  *settle(execution, id, holder, failure) {
    const row = yield* heldBy(execution, id, holder)
    return row !== undefined && ((yield* execution.settle(row, failure)) !== "late" || "late")
  },
  *handOff(execution, id, holder, claimMillis) {
    const row = yield* heldBy(execution, id, holder)
    if (row !== undefined)
      yield* execution.hold(row, undefined, claimMillis > 0 ? execution.now + claimMillis : undefined)
    return row !== undefined
  },
  *claim(execution, id, holder, process) {
    const row = yield* execution.storage.get("checkpoint", id)
    if (row === undefined) return null
    const { group, value } = row
    if (group !== undefined) execution.state.tally.takeovers++
    if (group !== undefined && value.holder !== holder)
      yield* execution.storage.put("takeover", { key: value.holder, group, value: null })
    yield* execution.hold({ ...row, value: { ...value, holder, process } }, yield* execution.ownLease())
    return { label: value.label, epoch: execution.state.tally.epoch }
  },
  *reclaim(execution, id, holder, process) {
    return (yield* heldBy(execution, id, holder)) ? yield* operations.claim(execution, id, holder, process) : null
  },
  *holds(execution, id, holder) {
    return (yield* heldBy(execution, id, holder)) !== undefined
  },
  *takenOver({ lease, storage }) {
    const holders = (yield* storage.listInGroup("takeover", { group: lease, limit: takeoverLimit })).map(
      ({ key }) => key
    )
    for (const holder of holders) yield* storage.remove("takeover", holder)
    return holders
  },
  /** An arrival under such a lease must not meet that party's next. */
  *abandon(execution, ...leases) {
    for (const lease of leases) {
      if (!(yield* execution.storage.get("deadline", `lease:${lease}`))) continue
      yield* execution.expire(lease, 0)
      yield* execution.setDeadline(`lease:${lease}`, execution.now)
    }
    return null
  },

  *activate(execution) {
    if (execution.state.owner !== undefined) return null
    yield* execution.apply(execution.config.rules.changes.restart, 0)
    execution.state.owner = yield* execution.ownLease()
    return { epoch: execution.state.tally.epoch }
  },
  *deactivate({ state }) {
    const wasOpen = state.owner !== undefined
    state.owner = undefined
    return wasOpen
  }
}
