/** When a consumer should next look at a batch, and when the batch expires. */
import { type BatchMeta, mismatchPauseMillis, never } from "../store/batchProtocol.ts"
import { type Execution, isWorthPuttingOff } from "./execution.ts"
import type { BatchState } from "./storage.ts"

/** What the times depend on. `BatchExecution` has these members, and explains them. */
interface TimedBatch extends Execution {
  readonly batch: BatchState
  readonly settings: BatchMeta
  readonly isOpen: boolean
  readonly isCopying: boolean
  readonly isHeldUp: boolean
  readonly hasMetWrongConsumer: boolean
  readonly awaitsAttempts: boolean
  readonly awaitsAttemptsUntil: number
}

/** How soon to look again at a batch whose fence a caller's transaction holds. */
export const heldUpMillis = 250

/** The earliest time at which the batch can reach its `idleLimit`. It is not idle while an attempt or a copy runs. */
const idleAt = ({ batch, isCopying, now, settings, state }: TimedBatch): number => {
  const activeAt = state.tally.open > 0 || isCopying ? now : batch.activeAt
  return activeAt + settings.idleMillis
}

/**
 * Nothing announces that a lease has expired. So if an expiry would fail a doomed job or free the finishing step, the
 * next look is one lease from now.
 *
 * A batch whose step cannot start must not stay due, or `dueLimit` such batches would hide all others of their topic.
 */
const nextLookAt = (execution: TimedBatch): number => {
  const { batch, now, request, state } = execution
  if (execution.isHeldUp) return now + heldUpMillis
  const leaseMayEndAt = request.leaseMillis > 0 ? now + request.leaseMillis : never
  if (execution.isOpen) return Math.min(idleAt(execution), batch.doomed > 0 ? leaseMayEndAt : never)
  if (state.owner !== undefined) return leaseMayEndAt
  if (execution.awaitsAttempts) {
    // No lease expires before `checkAt`, which is 0 if there is no deadline at all.
    const nextDeadline = state.checkAt > 0 ? state.checkAt : never
    return Math.min(execution.awaitsAttemptsUntil, nextDeadline)
  }
  return execution.hasMetWrongConsumer ? now + mismatchPauseMillis : batch.stepAt
}

/** The expiry of a batch that is open, or whose finishing step has not succeeded. */
const extendedExpiry = (execution: TimedBatch, needsStep: boolean): number => {
  const { batch, now, request, settings, state } = execution
  // A retry whose copy nobody completes never ends, so it must expire even if it has a topic.
  if (execution.isCopying) {
    const activeAt = state.tally.open > 0 ? now + request.leaseMillis : batch.activeAt
    return activeAt + settings.retentionMillis
  }
  return needsStep ? never : idleAt(execution) + request.leaseMillis + settings.retentionMillis
}

/** A batch is kept until it has ended and its finishing step has succeeded, and then for its retention. */
const updateExpiry = (execution: TimedBatch, needsStep: boolean): void => {
  const { now, state } = execution
  const { retentionMillis } = execution.settings
  if (needsStep || execution.isOpen) {
    const expiry = extendedExpiry(execution, needsStep)
    if (isWorthPuttingOff(state.expiresAt, expiry, retentionMillis)) state.expiresAt = expiry
    state.isExtended = true
  } else if (state.isExtended) {
    state.expiresAt = now + retentionMillis
    state.isExtended = false
  }
}

export const updateBatchTimes = (execution: TimedBatch): void => {
  const { batch, isOpen, now, settings, wasFinal } = execution
  const hasJustEnded = !wasFinal && !isOpen
  if (hasJustEnded) batch.activeAt = now
  const needsStep = settings.topic !== undefined && !batch.isStepDone
  batch.lookAt = needsStep ? nextLookAt(execution) : never
  updateExpiry(execution, needsStep)
}
