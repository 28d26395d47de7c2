/** The store protocol in TypeScript: the twin of the Lua script, over any `Storage`. */
import * as Effect from "effect/Effect"
import { configure } from "../input.ts"
import { type Change, isWaiting, isWorthAnnouncing, type Rules } from "../rules/rules.ts"
import { broken, cancelled, isSameTally, makeTally } from "../rules/tally.ts"
import {
  isRead,
  type Meta,
  type Name,
  type Refusal,
  type Request,
  type Results,
  type Undelivered
} from "../store/protocol.ts"
import { lostMessage } from "../store/storeErrors.ts"
import { applyJournal } from "./batchJournal.ts"
import { batchOperations } from "./batchOperations.ts"
import { BatchExecution, createBatch } from "./batchExecution.ts"
import { operations } from "./operations.ts"
import type { State, Steps, Storage } from "./storage.ts"
import { failureOf, Execution } from "./execution.ts"

export type Served =
  | { readonly _tag: "Refused"; readonly reply: Refusal }
  | {
      readonly _tag: "Answered"
      readonly reply: Results
      /** The state after the request. */
      readonly state: State
      /** Whether the tally has changed. */
      readonly isChanged: boolean
      /** Whether other processes should get a hint. */
      readonly isUrgent: boolean
    }

const create = (meta: Meta, now: number): State => {
  const tally = { ...makeTally(meta.size), endings: 0, takeovers: 0, untoldTakeovers: 0 }
  const marks = { badEnding: 0, forgotten: 0, checkAt: 0, expiresAt: 0, watchedUntil: 0, version: 0, changedAt: now }
  const flags = { awaited: false, isLost: false, isExtended: false }
  return {
    meta,
    tally,
    ...marks,
    ...flags,
    rows: { failure: 0, ending: 0 },
    ...(meta.batch && { batch: createBatch(now) })
  }
}

/** Whatever the state says now, it may be wrong. */
const lose: Change = (tally) => {
  if (tally.halt !== cancelled) Object.assign(tally, { halt: broken, failed: tally.failed + 1 })
  return "ok"
}

type Perform = (execution: Execution, ...args: Array<unknown>) => Steps<unknown>
const forBatches: object = { ...operations, ...batchOperations }

function* run(execution: Execution, isBehind: boolean): Steps<Pick<Results, "lease" | "results">> {
  if (isBehind) {
    execution.state.isLost = true
    execution.state.version = Math.max(execution.state.version, execution.request.seen.version)
    yield* execution.apply(lose, 0, { failure: failureOf("the store", lostMessage) })
    return { lease: "", results: "lost" }
  }
  yield* execution.renewLease()
  const table = (execution.state.batch ? forBatches : operations) as Record<Name, Perform>
  const results: Array<unknown> = []
  for (const [name, ...args] of execution.request.operations) {
    results.push(yield* table[name](execution, ...args))
  }
  if (!execution.isRemoved) yield* execution.review()
  return { lease: execution.lease, results }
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
  const state = (yield* storage.get("state", ""))?.value ?? (first![0] === "join" ? create(first![1], now) : undefined)
  if (!state || (request.instance !== "" && request.instance !== state.meta.instance))
    return { _tag: "Refused", reply: { refusal: "Missing" } }
  if (request.expects === (state.batch ? "primitive" : "batch")) {
    return {
      _tag: "Refused",
      reply:
        first![0] === "join" || first![0] === "meta"
          ? { refusal: "Mismatch", detail: state.meta.kind }
          : { refusal: "Missing" }
    }
  }
  if (request.round >= 0 && request.round !== state.tally.epoch)
    return { _tag: "Refused", reply: { refusal: "LeaseLost" } }

  const last = (yield* storage.get("session", session))?.value
  const isNew = sequence > (last?.sequence ?? 0)
  const hasWrites = isNew && !request.operations.every(isRead)
  // A client can deliver a request so late that its first delivery has been forgotten.
  if (hasWrites && memoryMillis > 0 && Math.abs(now - sentAt) > memoryMillis / 5)
    return { _tag: "Refused", reply: { refusal: "Stale", detail: `${now}` } }
  // Other writers can make up the version, and the session's own record is kept only for a while, so both are checked.
  const isBehind =
    isNew && (state.version < seen.version || ((last?.sequence ?? 0) < seen.sequence && now < seen.rememberedUntil))

  const config = configure(rulesOf(state.meta.kind), state.meta)
  const execution = new (state.batch ? BatchExecution : Execution)(storage, request, state, config, now)
  const before = { ...state.tally }
  // Removing must write nothing on the way, since a store that is full would refuse that.
  const isRemoval = first![0] === "remove" || first![0] === "instance"
  const isDue = (): boolean => state.checkAt > 0 && state.checkAt <= now && !isRemoval
  // First, so that nothing below takes a job that has committed for an open one.
  if (storage.journal && execution instanceof BatchExecution)
    yield* applyJournal(execution, yield* storage.journal.take)
  const wasDue = isDue()
  if (wasDue) yield* execution.reap()
  if (!isRemoval) yield* execution.review()
  // A duplicate that was delayed past its successor has no results. Nobody awaits them.
  const repeated = sequence === last?.sequence ? last : { lease: "", results: [] }
  const { lease, results } = isNew ? yield* run(execution, isBehind) : repeated
  if ((isBehind || hasWrites) && !execution.isRemoved) {
    state.version++
    const keepUntil = now + memoryMillis
    if (memoryMillis > 0)
      yield* storage.put("session", { key: session, value: { sequence, keepUntil, lease, results } })
    if (memoryMillis > 0 && (!last || wasDue)) yield* execution.setDeadline(`session:${session}`, keepUntil)
  }

  const { tally, version } = state
  // A consumer's look at a step that is not due leaves the batch idle.
  const isLook = first![0] === "startStep" && results[0] !== true
  if (isBehind || (hasWrites && !isLook)) state.changedAt = now
  if (!isRemoval) execution.setExpiry(isWaiting(before, config))
  yield* execution.isRemoved ? storage.removeAll() : storage.put("state", { key: "", value: state })

  const isChanged = !isSameTally(before, tally)
  const endsWaits =
    execution.isRemoved || isBehind || tally.endings + tally.takeovers > before.endings + before.takeovers
  const isUrgent = endsWaits || isWorthAnnouncing(before, tally, config) || (state.watchedUntil > now && isChanged)
  return {
    _tag: "Answered",
    reply: { now, version, tally: { ...tally }, lease, behind: isDue(), results },
    state,
    isChanged,
    isUrgent
  }
})
