/** The store protocol in TypeScript: the twin of the Lua script, over any `Storage`. */
import * as Effect from "effect/Effect"
import { configure } from "../../../input.ts"
import { type Change, isWaiting, isWorthAnnouncing, type Rules } from "../../../rules/rules.ts"
import { broken, cancelled, isSameTally, makeTally } from "../../../rules/tally.ts"
import { isRead, type Meta, type Reply, type Request, type Results, type Undelivered } from "../protocol.ts"
import { lostMessage } from "../storeErrors.ts"
import { operations } from "./operations.ts"
import type { State, Steps, Storage } from "./storage.ts"
import { failureOf, Transaction } from "./transaction.ts"

/** `state` is absent after a refusal. `isUrgent`: other processes should get a hint. */
export type Served = { readonly reply: Reply } & Partial<
  Readonly<{ state: State; isChanged: boolean; isUrgent: boolean }>
>

const create = (meta: Meta): State => {
  const tally = { ...makeTally(meta.size), endings: 0, takeovers: 0, untoldTakeovers: 0 }
  const marks = { badEnding: 0, forgotten: 0, checkAt: 0, expiresAt: 0, watchedUntil: 0, version: 0 }
  return { meta, tally, ...marks, awaited: false, isLost: false, isExtended: false, rows: { failure: 0, ending: 0 } }
}

/** Whatever the state says now, it may be wrong. */
const lose: Change = (tally) => {
  if (tally.halt !== cancelled) Object.assign(tally, { halt: broken, failed: tally.failed + 1 })
  return "ok"
}

function* run(tx: Transaction, isBehind: boolean): Steps<Pick<Results, "lease" | "results">> {
  if (isBehind) {
    tx.state.isLost = true
    tx.state.version = Math.max(tx.state.version, tx.request.seen[0])
    yield* tx.apply(lose, 0, { failure: failureOf("the store", lostMessage) })
    return { lease: "", results: "lost" }
  }
  yield* tx.renewLease()
  const results: Array<unknown> = []
  for (const [name, ...args] of tx.request.operations) {
    results.push(yield* (operations[name] as (tx: Transaction, ...args: Array<unknown>) => Steps<unknown>)(tx, ...args))
  }
  return { lease: tx.lease, results }
}

/** The state outlives the deadlines of its open checkpoints, or a later joiner would find no trace of them. */
const extendExpiry = ({ lastDeadline, lease, now, request, state }: Transaction): void => {
  const { leaseMillis, retentionMillis } = request
  const isLongLease = lease !== "" && state.tally.open > 0 && 2 * leaseMillis > retentionMillis
  const outlives = Math.max(now, lastDeadline, isLongLease ? now + leaseMillis : 0)
  const shrinks = state.isExtended && outlives === now && state.tally.open === 0
  state.isExtended = outlives > now || (state.isExtended && !shrinks)
  const expiry = outlives + retentionMillis
  if (shrinks || expiry - state.expiresAt > Math.min(1000, retentionMillis / 10)) state.expiresAt = expiry
}

export const serve: (
  storage: Storage,
  rulesOf: (kind: string) => Rules,
  request: Request,
  sentAt: number,
  now: number
) => Effect.Effect<Served, Undelivered> = Effect.fnUntraced(function* (storage, rulesOf, request, sentAt, now) {
  const { memoryMillis, seen, sequence, session } = request
  const [first] = request.operations
  const state = (yield* storage.get("state", ""))?.value ?? (first![0] === "join" ? create(first![1]) : undefined)
  if (!state || (request.instance !== "" && request.instance !== state.meta.instance))
    return { reply: { refusal: "Missing" } }
  if (request.round >= 0 && request.round !== state.tally.epoch) return { reply: { refusal: "LeaseLost" } }

  const last = (yield* storage.get("session", session))?.value
  const isNew = sequence > (last?.sequence ?? 0)
  const hasWrites = isNew && !request.operations.every(isRead)
  // A client can deliver a request so late that its first delivery has been forgotten.
  if (hasWrites && memoryMillis > 0 && Math.abs(now - sentAt) > memoryMillis / 5)
    return { reply: { refusal: "Stale", detail: `${now}` } }
  // Other writers can make up the version, and the session's own record is kept only for a while, so both are checked.
  const isBehind = isNew && (state.version < seen[0] || ((last?.sequence ?? 0) < seen[1] && now < seen[2]))

  const config = configure(rulesOf(state.meta.kind), state.meta)
  const tx = new Transaction({ storage, request, state, config, now })
  const before = { ...state.tally }
  const isDue = (): boolean => state.checkAt > 0 && state.checkAt <= now && !["remove", "instance"].includes(first![0])
  const wasDue = isDue()
  if (wasDue) yield* tx.reap()
  // A duplicate that was delayed past its successor has no results. Nobody awaits them.
  const repeated = sequence === last?.sequence ? last : { lease: "", results: [] }
  const { lease, results } = isNew ? yield* run(tx, isBehind) : repeated
  if ((isBehind || hasWrites) && !tx.isRemoved) {
    state.version++
    const keepUntil = now + memoryMillis
    if (memoryMillis > 0)
      yield* storage.put("session", { key: session, value: { sequence, keepUntil, lease, results } })
    if (memoryMillis > 0 && (!last || wasDue)) yield* tx.setDeadline(`session:${session}`, keepUntil)
  }

  // What has ended for good is no longer in use, unless work still runs under it.
  const { tally, version } = state
  const hasEnded = config.rules.isFinal && !isWaiting(before, config) && tx.lease === "" && state.expiresAt > 0
  if (request.retentionMillis > 0 && !hasEnded) extendExpiry(tx)
  yield* tx.isRemoved ? storage.remove() : storage.put("state", { key: "", value: state })

  const isChanged = !isSameTally(before, tally)
  const endsWaits = tx.isRemoved || isBehind || tally.endings + tally.takeovers > before.endings + before.takeovers
  const isUrgent = endsWaits || isWorthAnnouncing(before, tally, config) || (state.watchedUntil > now && isChanged)
  return { reply: { now, version, tally: { ...tally }, lease, behind: isDue(), results }, state, isChanged, isUrgent }
})
