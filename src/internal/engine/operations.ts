/** What each operation does. `Operations` in `store/protocol.ts` says what each takes and yields. */
import * as Duration from "effect/Duration"
import type { Pending } from "../../Checkpoint.ts"
import { type Change, asEnclosed } from "../rules/rules.ts"
import { listLimit, seenSince } from "../rules/tally.ts"
import type { BatchOperations } from "../store/batchProtocol.ts"
import { type Meta, type Name, type Operations, type ResultOf, takeoverLimit } from "../store/protocol.ts"
import { endWaitsAndRoundOf } from "./deadlines.ts"
import { type Execution, noAmount } from "./execution.ts"
import type { Row, Steps, StoredCheckpoint } from "./storage.ts"

/** A function for each of the named operations. It takes an execution, and then the operation's arguments. */
export type Implementation<Names extends Name, AnExecution> = {
  [N in Names]: (execution: AnExecution, ...args: Parameters<Operations[N]>) => Steps<ResultOf<N>>
}

function* readMeta({ state }: Execution): Steps<Meta> {
  return state.meta
}

/** The checkpoint, unless it has settled or another holder has claimed it. */
function* heldBy({ storage }: Execution, id: string, holder: string): Steps<Row<StoredCheckpoint> | undefined> {
  const checkpoint = yield* storage.get("checkpoint", id)
  return checkpoint?.value.holder === holder ? checkpoint : undefined
}

/**
 * Records which ending a barrier's member waits for, or with 0 that it does not wait. `member` is the id of the
 * member's checkpoint, or `undefined` for a party that has no checkpoint.
 */
function* setAwaits({ storage }: Execution, member: string | undefined, ending: number): Steps {
  if (member === undefined) return
  const checkpoint = yield* storage.get("checkpoint", member)
  if (checkpoint === undefined) return
  yield* storage.put("checkpoint", { ...checkpoint, value: { ...checkpoint.value, awaits: ending } })
}

/**
 * The change as it applies to a caller that runs under the checkpoint `enclosing`, if that checkpoint is still open.
 */
function* forCaller({ storage }: Execution, change: Change, enclosing: string | undefined): Steps<Change> {
  if (enclosing === undefined) return change
  const checkpoint = yield* storage.get("checkpoint", enclosing)
  return checkpoint === undefined ? change : asEnclosed(change)
}

export const operations: Implementation<Exclude<Name, keyof BatchOperations>, Execution> = {
  // These three differ only in what `serve` does first: for `join` it creates a name that is free, and for `instance`
  // it acts on no deadline.
  join: readMeta,
  meta: readMeta,
  instance: readMeta,

  *read({ now, state }, watchMillis) {
    if (watchMillis !== undefined) state.watchedUntil = Math.max(state.watchedUntil, now + watchMillis)
    return null
  },

  report: (execution, since) =>
    execution.report({ ...execution.standing(), tally: seenSince(execution.state.tally, since) }),

  /** The oldest open checkpoints, without the members that are waiting at their barrier. */
  *pending({ now, state, storage }) {
    const pending: Array<Pending> = []
    let above = 0
    while (pending.length < listLimit) {
      const page = yield* storage.listInOrder("checkpoint", { above, limit: listLimit })
      for (const { order, value } of page) {
        const isAtBarrier = (value.awaits ?? 0) > state.tally.endings
        if (!isAtBarrier) pending.push({ label: value.label, age: Duration.millis(Math.max(0, now - value.since)) })
        above = order
      }
      if (page.length < listLimit) break
    }
    return pending.slice(0, listLimit)
  },

  *idle({ now, state }) {
    return Math.max(0, now - state.changedAt)
  },

  *change(execution, name, amount, reason, enclosing) {
    const rule = execution.config.rules.changes[name]
    if (rule === undefined) return "ended"
    const change = yield* forCaller(execution, rule, enclosing)
    return yield* execution.apply(change, amount, { reason })
  },

  *once(execution, key) {
    const { config, state, storage } = execution
    if (state.tally.count === 0) return false
    const counted = yield* storage.get("once", key)
    if (counted !== undefined) return false
    yield* storage.put("once", { key, value: null })
    const verdict = yield* execution.apply(config.rules.changes.subtract, 1)
    return verdict !== "ended"
  },

  *remove(execution) {
    execution.isRemoved = true
    return true
  },

  // Waits

  *enter(execution) {
    const { config, state } = execution
    if (state.isLost) return "lost"
    const verdict = yield* execution.apply(config.rules.enter, 1)
    // There is nothing left to wait for.
    if (verdict === "zero") return "released"
    if (verdict !== "ok") return yield* execution.report()
    state.awaited = true
    return { ending: state.tally.endings + 1 }
  },

  *arrive(execution, member) {
    const { request, state, storage } = execution
    const { generation } = state.tally
    const entered = yield* operations.enter(execution)
    // The last party's `enter` trips the barrier, which makes that party the leader of its generation.
    if (entered === "released") return { led: generation }
    // Only a report has a `tally`. It says that the wait has its outcome already.
    if (entered === "lost" || "tally" in entered) return entered

    const { ending } = entered
    const lease = yield* execution.ownLease()
    // With `leaseMillis` 0 no lease expires, so there is no need for a record of what to withdraw.
    if (request.leaseMillis > 0) {
      const earlier = (yield* storage.get("arrivals", lease))?.value
      const count = earlier?.ending === ending ? earlier.count + 1 : 1
      yield* storage.put("arrivals", { key: lease, value: { ending, count } })
    }
    yield* setAwaits(execution, member, ending)
    return { ending, generation }
  },

  *withdraw(execution, ending, lease, failure, member) {
    const { config, request, state, storage } = execution
    if (ending <= state.tally.endings) return false
    // With `leaseMillis` 0 no lease expires, and `arrive` has stored no row.
    if (request.leaseMillis > 0) {
      const arrivals = (yield* storage.get("arrivals", lease))?.value
      // The lease's expiry has withdrawn this arrival already.
      if (arrivals === undefined || arrivals.count === 0) return false
      yield* storage.put("arrivals", { key: lease, value: { ...arrivals, count: arrivals.count - 1 } })
    }
    yield* setAwaits(execution, member, 0)
    yield* execution.apply(config.rules.withdraw, 1, { failure })
    return true
  },

  /** `lease` is given for a wait that counts as an arrival. */
  *outcome(execution, ending, lease) {
    const { config, request, state, storage } = execution
    if (state.isLost) return "lost"
    yield* execution.apply(config.rules.whileAwaited, noAmount)
    if (lease !== undefined && request.leaseMillis > 0) {
      const arrivals = (yield* storage.get("arrivals", lease))?.value
      if (arrivals === undefined || (arrivals.isExpired && arrivals.ending === ending)) return "expired"
    }
    if (ending > state.tally.endings) {
      // If the store has lost this wait's `enter`, no ending would ever be recorded, and the wait would hang.
      const isExpected = state.awaited && ending === state.tally.endings + 1
      return isExpected ? "waiting" : "forgotten"
    }
    if (ending > state.badEnding) return "released"
    const badEnding = yield* storage.get("ending", `${ending}`)
    if (badEnding !== undefined) return yield* execution.report(badEnding.value)
    // An ending with no row was a success, unless it is so old that its row may have been dropped from the history.
    return ending <= state.forgotten ? "forgotten" : "released"
  },

  // Checkpoints

  *issue(execution, id, process, label, enclosing) {
    const { config, now, state } = execution
    const issue = yield* forCaller(execution, config.rules.issue, enclosing)
    const verdict = yield* execution.apply(issue, 1)
    if (verdict !== "ok") return verdict
    const lease = yield* execution.ownLease()
    const value = { label, since: now, holder: id, process }
    yield* execution.hold({ key: id, order: state.tally.issued, value }, lease)
    return state.tally.epoch
  },

  *settle(execution, id, holder, failure) {
    const checkpoint = yield* heldBy(execution, id, holder)
    if (checkpoint === undefined) return false
    const verdict = yield* execution.settle(checkpoint, failure)
    return verdict === "late" ? "late" : true
  },

  *handOff(execution, id, holder, claimMillis) {
    const checkpoint = yield* heldBy(execution, id, holder)
    if (checkpoint === undefined) return false
    const claimBy = claimMillis > 0 ? execution.now + claimMillis : undefined
    yield* execution.hold(checkpoint, undefined, claimBy)
    return true
  },

  *claim(execution, id, holder, process) {
    const { state, storage } = execution
    const checkpoint = yield* storage.get("checkpoint", id)
    if (checkpoint === undefined) return null
    const { group: earlierLease, value } = checkpoint
    if (earlierLease !== undefined) {
      state.tally.takeovers++
      // The earlier holder's takeover record is grouped under its lease, so that the record goes with that lease.
      if (value.holder !== holder)
        yield* storage.put("takeover", { key: value.holder, group: earlierLease, value: null })
    }
    const lease = yield* execution.ownLease()
    yield* execution.hold({ ...checkpoint, value: { ...value, holder, process } }, lease)
    return { label: value.label, epoch: state.tally.epoch }
  },

  *reclaim(execution, id, holder, process) {
    const checkpoint = yield* heldBy(execution, id, holder)
    if (checkpoint === undefined) return null
    return yield* operations.claim(execution, id, holder, process)
  },

  *holds(execution, id, holder) {
    const checkpoint = yield* heldBy(execution, id, holder)
    return checkpoint !== undefined
  },

  *takenOver({ lease, storage }) {
    const takeovers = yield* storage.listInGroup("takeover", { group: lease, limit: takeoverLimit })
    const holders = takeovers.map(({ key }) => key)
    for (const holder of holders) yield* storage.remove("takeover", holder)
    return holders
  },

  /**
   * Ends stray leases, which the session has lost track of. Their arrivals are withdrawn at once, or a party's old
   * arrival could trip the barrier together with its next one. Their checkpoints are left to the next `reap`.
   */
  *abandon(execution, ...leases) {
    for (const lease of leases) {
      const deadline = yield* execution.storage.get("deadline", `lease:${lease}`)
      if (deadline === undefined) continue
      yield* endWaitsAndRoundOf(execution, lease)
      yield* execution.setDeadline(`lease:${lease}`, execution.now)
    }
    return null
  },

  // Rounds

  *activate(execution) {
    const { config, state } = execution
    if (state.owner !== undefined) return null
    yield* execution.apply(config.rules.changes.restart, noAmount)
    state.owner = yield* execution.ownLease()
    return { epoch: state.tally.epoch }
  },

  *deactivate({ state }) {
    const wasOpen = state.owner !== undefined
    state.owner = undefined
    return wasOpen
  }
}
