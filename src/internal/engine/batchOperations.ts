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
import type { BatchExecution } from "./batchExecution.ts"
import type { Implementation } from "./operations.ts"

export const batchOperations: Implementation<keyof BatchOperations | "pending", BatchExecution> = {
  *add(execution, keys) {
    const { batch, now, storage } = execution
    if (!execution.isOpen && execution.state.tally.halt !== sealed) return yield* execution.report()
    const closed: Array<number> = []
    let added = 0
    for (const [place, key] of keys.entries()) {
      const [state] = yield* execution.lookUp(key)
      if (state !== "missing" && state !== "open") {
        closed.push(place)
        continue
      }
      if (!execution.isOpen) return "finished"
      // Redis gives an order to every key that may be new.
      batch.lastOrder = Math.max(batch.lastOrder + 1, (now - batch.createdAt) * ordersPerMilli)
      if (state === "open") continue
      yield* storage.put("openJob", { key, order: batch.lastOrder, value: { live: 0 } })
      added++
    }
    if (execution.isOpen) batch.activeAt = now
    yield* execution.apply(addJobs, added)
    return closed
  },
  *seal({ batch, isOpen, now }) {
    if (isOpen) [batch.isSealed, batch.activeAt] = [true, now]
    return null
  },
  *start(execution, id, key, process) {
    const [state, job] = yield* execution.lookUp(key)
    if (job === undefined) return state
    yield* execution.apply(execution.config.rules.issue, 1)
    const attempt = { label: key, since: execution.now, holder: id, process }
    yield* execution.hold({ key: id, order: execution.state.tally.issued, value: attempt }, yield* execution.ownLease())
    yield* execution.update(job, { live: job.value.live + 1 })
    return state
  },
  *finish(execution, id, key, end, failure) {
    const wasLive = (yield* execution.storage.get("checkpoint", id)) !== undefined
    if (wasLive) yield* execution.endAttempt(id)
    if (execution.isOpen) execution.batch.activeAt = execution.now
    const [state, job] = yield* execution.lookUp(key)
    if (job === undefined) return state
    const live = job.value.live - Number(wasLive)
    if (end === "succeeded") {
      execution.batch.running += Math.sign(live) - Math.sign(job.value.live)
      yield* execution.settleJob({ ...job, value: { ...job.value, live } }, undefined)
      return state
    }
    if (failure !== undefined)
      yield* execution.storage.put("failing", { key, order: never - execution.now, value: null })
    yield* execution.update(job, {
      live,
      error: failure ?? job.value.error,
      isDoomed: job.value.isDoomed || end === "failed"
    })
    return state
  },
  *failJob(execution, key, failure) {
    const [state, job] = yield* execution.lookUp(key)
    if (job !== undefined) yield* execution.settleJob(job, failure)
    return state
  },
  *jobStates(execution, keys) {
    const states: Array<JobState> = []
    for (const key of keys) states.push((yield* execution.lookUp(key))[0])
    return states
  },
  *pending({ batch, isOpen, now, storage }) {
    const jobs = isOpen ? yield* storage.listInOrder("openJob", { limit: listLimit }) : []
    const ageOf = (order: number): number => Math.max(0, now - batch.createdAt - Math.floor(order / ordersPerMilli))
    return jobs.map(({ key, order }) => ({ label: key, age: Duration.millis(ageOf(order)) }))
  },
  *progress({ batch: { failed, isSealed, running, succeeded }, isOpen, state: { tally } }) {
    const open = isOpen ? { running, queued: tally.count - running } : { running: 0, queued: 0 }
    return { total: tally.initial, succeeded, failed, ...open, sealed: isSealed }
  },
  *details({ batch, isOpen, now, settings, state, storage }) {
    const attempts = yield* storage.listInOrder("checkpoint", { limit: listLimit })
    const running = attempts.map(({ value }) => ({
      key: value.label!,
      process: value.process,
      age: Math.max(0, now - value.since)
    }))
    const errors = []
    for (const { key } of yield* storage.listInOrder("failing", { limit: listLimit })) {
      errors.push((yield* storage.get("openJob", key))!.value.error!)
    }
    const started = state.owner === undefined ? "due" : "running"
    const step = settings.topic === undefined ? "none" : isOpen ? "waiting" : batch.isStepDone ? "done" : started
    return { running, errors, step }
  },
  *startStep(execution, topic) {
    const { batch, state } = execution
    if (topic !== execution.settings.topic) return "other topic"
    if (execution.isOpen || batch.isStepDone || batch.stepAt > execution.now || state.owner !== undefined) return false
    if (!(yield* execution.shut())) return false
    state.owner = yield* execution.ownLease()
    return true
  },
  *finishStep({ batch, now, state }, held, end) {
    const { first, longest } = stepBackoffMillis
    if (end === "succeeded") batch.isStepDone = true
    if (state.owner !== held) return null
    state.owner = undefined
    if (end === "retry") batch.stepAt = now + Math.min(longest, first * 2 ** batch.stepFailures++)
    return null
  }
}
