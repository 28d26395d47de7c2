/** What the operations on a batch do. */
import * as Duration from "effect/Duration"
import { addJobs } from "../rules/batchRules.ts"
import { listLimit, sealed } from "../rules/tally.ts"
import {
  type BatchOperations,
  type JobState,
  never,
  ordersPerMilli,
  stepBackoffMillis
} from "../store/batchProtocol.ts"
import type { BatchTransaction } from "./batchExecution.ts"
import type { Implementation } from "./operations.ts"

export const batchOperations: Implementation<keyof BatchOperations | "pending", BatchTransaction> = {
  *add(tx, keys) {
    const { batch, now, storage } = tx
    if (!tx.isOpen && tx.state.tally.halt !== sealed) return yield* tx.report()
    const closed: Array<number> = []
    let added = 0
    for (const [place, key] of keys.entries()) {
      const [state] = yield* tx.lookUp(key)
      if (state !== "missing" && state !== "open") {
        closed.push(place)
        continue
      }
      if (!tx.isOpen) return "finished"
      // Redis gives an order to every key that may be new.
      batch.lastOrder = Math.max(batch.lastOrder + 1, (now - batch.createdAt) * ordersPerMilli)
      if (state === "open") continue
      yield* storage.put("openJob", { key, order: batch.lastOrder, value: { live: 0 } })
      added++
    }
    if (tx.isOpen) batch.activeAt = now
    yield* tx.apply(addJobs, added)
    return closed
  },
  *seal({ batch, isOpen, now }) {
    if (isOpen) [batch.isSealed, batch.activeAt] = [true, now]
    return null
  },
  *start(tx, id, key, process) {
    const [state, job] = yield* tx.lookUp(key)
    if (job === undefined) return state
    yield* tx.apply(tx.config.rules.issue, 1)
    const attempt = { label: key, since: tx.now, holder: id, process }
    yield* tx.hold({ key: id, order: tx.state.tally.issued, value: attempt }, yield* tx.ownLease())
    yield* tx.update(job, { live: job.value.live + 1 })
    return state
  },
  *finish(tx, id, key, end, failure) {
    const wasLive = (yield* tx.storage.get("checkpoint", id)) !== undefined
    if (wasLive) yield* tx.endAttempt(id)
    if (tx.isOpen) tx.batch.activeAt = tx.now
    const [state, job] = yield* tx.lookUp(key)
    if (job === undefined) return state
    const live = job.value.live - Number(wasLive)
    if (end === "succeeded") {
      tx.batch.running += Math.sign(live) - Math.sign(job.value.live)
      yield* tx.settleJob({ ...job, value: { ...job.value, live } }, undefined)
      return state
    }
    if (failure !== undefined) yield* tx.storage.put("failing", { key, order: never - tx.now, value: null })
    yield* tx.update(job, { live, error: failure ?? job.value.error, isDoomed: job.value.isDoomed || end === "failed" })
    return state
  },
  *failJob(tx, key, failure) {
    const [state, job] = yield* tx.lookUp(key)
    if (job !== undefined) yield* tx.settleJob(job, failure)
    return state
  },
  *jobStates(tx, keys) {
    const states: Array<JobState> = []
    for (const key of keys) states.push((yield* tx.lookUp(key))[0])
    return states
  },
  *pending({ batch, isOpen, now, storage }) {
    const jobs = isOpen ? yield* storage.list("openJob", { limit: listLimit }) : []
    const ageOf = (order: number): number => Math.max(0, now - batch.createdAt - Math.floor(order / ordersPerMilli))
    return jobs.map(({ key, order }) => ({ label: key, age: Duration.millis(ageOf(order!)) }))
  },
  *progress({ batch: { failed, isSealed, running, succeeded }, isOpen, state: { tally } }) {
    const open = isOpen ? { running, queued: tally.count - running } : { running: 0, queued: 0 }
    return { total: tally.initial, succeeded, failed, ...open, sealed: isSealed }
  },
  *details({ batch, isOpen, now, settings, state, storage }) {
    const attempts = yield* storage.list("checkpoint", { limit: listLimit })
    const running = attempts.map(({ value }) => ({
      key: value.label!,
      process: value.process,
      age: Math.max(0, now - value.since)
    }))
    const errors = []
    for (const { key } of yield* storage.list("failing", { limit: listLimit })) {
      errors.push((yield* storage.get("openJob", key))!.value.error!)
    }
    const started = state.owner === undefined ? "due" : "running"
    const step = settings.topic === undefined ? "none" : isOpen ? "waiting" : batch.isStepDone ? "done" : started
    return { running, errors, step }
  },
  *startStep(tx, topic) {
    const { batch, state } = tx
    if (topic !== tx.settings.topic) return "other topic"
    if (tx.isOpen || batch.isStepDone || batch.stepAt > tx.now || state.owner !== undefined) return false
    if (!(yield* tx.shut())) return false
    state.owner = yield* tx.ownLease()
    return true
  },
  *finishStep({ batch, now, state }, held, end) {
    const [first, longest] = stepBackoffMillis
    if (end === "succeeded") batch.isStepDone = true
    if (state.owner !== held) return null
    state.owner = undefined
    if (end === "retry") batch.stepAt = now + Math.min(longest, first * 2 ** batch.stepFailures++)
    return null
  }
}
