/** One request's work on a batch: its jobs, its attempts, and when it ends. */
import type { Failure } from "../../Checkpoint.ts"
import { addFailures, halt, settleJob } from "../rules/batchRules.ts"
import type { Verdict } from "../rules/rules.ts"
import { broken, listLimit, notHalted, sealed } from "../rules/tally.ts"
import { type BatchMeta, type JobState, lostJobMessage, never, unsealedMessage } from "../store/batchProtocol.ts"
import type { BatchState, OpenJob, Row, Steps, StoredCheckpoint } from "./storage.ts"
import { failureOf, Execution } from "./execution.ts"

/** How soon a batch is looked at again whose end a caller's transaction holds up. */
const heldUpMillis = 250

export const createBatch = (now: number): BatchState => {
  const jobs = { succeeded: 0, failed: 0, running: 0, doomed: 0, lastOrder: 0 }
  const step = { lookAt: never, stepFailures: 0, stepAt: 0, isStepDone: false }
  return { ...jobs, ...step, isSealed: false, isAbandoned: false, createdAt: now, activeAt: now }
}

export class BatchExecution extends Execution {
  readonly batch: BatchState = this.state.batch!
  readonly settings: BatchMeta = this.state.meta.batch!

  #isHeldUp = false

  get isOpen(): boolean {
    return this.state.tally.halt === notHalted
  }

  /** Whether no caller's transaction can still add or settle a job. From then on, none can. */
  *shut(): Steps<boolean> {
    const { batch, storage } = this
    if (storage.journal === undefined || batch.isShut) return true
    this.#isHeldUp = !(yield* storage.journal.closeFence)
    if (this.#isHeldUp) return false
    batch.isShut = true
    return true
  }

  /** With the job's row, if it is open. */
  *lookUp(key: string): Steps<readonly [JobState, Row<OpenJob>?]> {
    const job = yield* this.storage.get("openJob", key)
    if (job === undefined) return [(yield* this.storage.get("settledJob", key))?.value ?? "missing"]
    return this.isOpen ? ["open", job] : [this.batch.isAbandoned ? "failed" : "cancelled"]
  }

  *update(job: Row<OpenJob>, change: Partial<OpenJob>): Steps {
    const value = { ...job.value, ...change }
    this.batch.running += Math.sign(value.live) - Math.sign(job.value.live)
    this.batch.doomed += Number(value.isDoomed === true) - Number(job.value.isDoomed === true)
    yield* this.storage.put("openJob", { ...job, value })
    // A failed last attempt waits for the others, since one may yet succeed.
    if (value.isDoomed && value.live === 0) yield* this.settleJob({ ...job, value }, value.error)
  }

  *settleJob({ key, value }: Row<OpenJob>, failure: Failure | undefined): Steps {
    const { batch, storage } = this
    const state = failure === undefined ? "succeeded" : "failed"
    yield* storage.remove("openJob", key)
    if (value.error !== undefined) yield* storage.remove("failing", key)
    yield* storage.put("settledJob", { key, value: state })
    batch[state]++
    batch.doomed -= Number(value.isDoomed === true)
    batch.running -= Math.sign(value.live)
    this.state.tally.takeovers += Math.sign(value.live)
    yield* this.apply(settleJob, Number(failure !== undefined), { failure })
  }

  *endAttempt(id: string): Steps {
    yield* this.storage.remove("checkpoint", id)
    yield* this.apply(this.config.rules.checkIn, 0)
  }

  /** The attempt's lease has expired, at `checkAt`. That only stops it counting as running. */
  override *settle({ key, value }: Row<StoredCheckpoint>): Steps<Verdict> {
    yield* this.endAttempt(key)
    this.batch.activeAt = Math.max(this.batch.activeAt, Math.min(this.now, this.state.checkAt))
    const [, job] = yield* this.lookUp(value.label!)
    if (job !== undefined) yield* this.update(job, { live: job.value.live - 1 })
    return "ok"
  }

  /** Ends a batch that is complete, or has been idle for too long. */
  override *review(): Steps {
    const { batch, now, state } = this
    const { count, failed, open } = state.tally
    // A stop does not wait for callers' transactions, but the finishing step does.
    if (!this.isOpen) yield* this.shut()
    else if (batch.isSealed && count === 0 && (yield* this.shut())) yield* this.apply(halt, sealed)
    if (!this.isOpen || open > 0 || now < batch.activeAt + this.settings.idleMillis || !(yield* this.shut())) return
    const listed = yield* this.storage.listInOrder("openJob", { limit: Math.max(0, listLimit - failed) })
    const failures = listed.map(({ key, value }) => value.error ?? failureOf(key, lostJobMessage))
    for (const failure of count === 0 ? [failureOf(undefined, unsealedMessage)] : failures) {
      yield* this.apply(addFailures, 1, { failure })
    }
    yield* this.apply(addFailures, count - listed.length)
    batch.failed += count
    batch.isAbandoned = true
    yield* this.apply(halt, broken)
  }

  /** The state is kept until the batch has ended and its step has succeeded, and then for its retention. */
  override setExpiry(): void {
    const { batch, now, request, state } = this
    const { idleMillis, retentionMillis, topic } = this.settings
    const idleAt = (state.tally.open > 0 ? now : batch.activeAt) + idleMillis
    const needsStep = topic !== undefined && !batch.isStepDone
    // Nothing announces that a lease has expired, so whoever depends on one looks again when it may have.
    const leaseEnds = request.leaseMillis > 0 ? now + request.leaseMillis : never
    if (!needsStep) batch.lookAt = never
    else if (this.#isHeldUp) batch.lookAt = now + heldUpMillis
    else if (this.isOpen) batch.lookAt = Math.min(idleAt, batch.doomed > 0 ? leaseEnds : never)
    else batch.lookAt = state.owner === undefined ? batch.stepAt : leaseEnds

    const isKept = needsStep || this.isOpen
    const expiry = needsStep ? never : (this.isOpen ? idleAt + request.leaseMillis : now) + retentionMillis
    // Extending only now and then saves Redis many commands.
    const isDue = isKept ? expiry - state.expiresAt > Math.min(1000, retentionMillis / 10) : state.isExtended
    if (isDue) state.expiresAt = expiry
    state.isExtended = isKept
  }
}
