/**
 * One request's work on a batch: its jobs, its attempts, and when it ends. An attempt is a checkpoint whose label is its
 * job's key.
 */
import type { Failure } from "../../Checkpoint.ts"
import { addFailures, halt, settleJob } from "../rules/batchRules.ts"
import { broken, listLimit, notHalted, sealed } from "../rules/tally.ts"
import { type BatchMeta, type JobState, lostJobMessage, never, unsealedMessage } from "../store/batchProtocol.ts"
import { Execution, failureOf, type Inputs, isWorthPuttingOff, noAmount } from "./execution.ts"
import type { BatchState, OpenJob, Row, Steps, StoredCheckpoint } from "./storage.ts"

/** How soon a consumer looks again at a batch whose fence a caller's transaction holds. */
const heldUpMillis = 250

export const newBatchState = (now: number): BatchState => ({
  succeeded: 0,
  failed: 0,
  running: 0,
  doomed: 0,
  lastOrder: 0,
  lookAt: never,
  stepFailures: 0,
  stepAt: 0,
  isStepDone: false,
  isSealed: false,
  isAbandoned: false,
  createdAt: now,
  activeAt: now
})

export type FoundJob =
  { readonly state: "open"; readonly job: Row<OpenJob> } | { readonly state: Exclude<JobState, "open"> }

/** Every attempt has a label, although other checkpoints need not. */
export const jobKeyOf = (attempt: StoredCheckpoint): string => attempt.label ?? ""

export class BatchExecution extends Execution {
  readonly batch: BatchState
  readonly settings: BatchMeta
  /** Whether this request has tried to close the fence, and a caller's transaction held it. */
  #isHeldUp = false

  constructor(inputs: Inputs, batch: BatchState, settings: BatchMeta) {
    super(inputs)
    this.batch = batch
    this.settings = settings
  }

  get isOpen(): boolean {
    return this.state.tally.halt === notHalted
  }

  /** `true` if no caller's transaction can add or settle a job any more. `false` if a transaction still holds the fence. */
  *closeFence(): Steps<boolean> {
    const { batch, storage } = this
    if (storage.journal === undefined || batch.isShut) return true
    const isClosed = yield* storage.journal.closeFence
    this.#isHeldUp = !isClosed
    if (isClosed) batch.isShut = true
    return isClosed
  }

  // Jobs and attempts

  *lookUp(key: string): Steps<FoundJob> {
    const job = yield* this.storage.get("openJob", key)
    if (job === undefined) {
      const settled = yield* this.storage.get("settledJob", key)
      return { state: settled?.value ?? "missing" }
    }
    if (this.isOpen) return { state: "open", job }
    // A batch that stops leaves the rows of its open jobs as they were.
    return { state: this.batch.isAbandoned ? "failed" : "cancelled" }
  }

  /** Adds an open job to `batch.running` and `batch.doomed` where it belongs, or with -1 takes it out of them. */
  #count({ isDoomed, live }: OpenJob, change: 1 | -1): void {
    if (live > 0) this.batch.running += change
    if (isDoomed === true) this.batch.doomed += change
  }

  /** Yields the job with some fields changed, and keeps the batch's counts in step. The caller saves or settles the job. */
  changeJob(job: Row<OpenJob>, fields: Partial<OpenJob>): Row<OpenJob> {
    const value = { ...job.value, ...fields }
    this.#count(job.value, -1)
    this.#count(value, 1)
    return { ...job, value }
  }

  /** A job whose last attempt has failed waits for its other attempts, since one may yet succeed, and then fails. */
  *saveJob(job: Row<OpenJob>): Steps {
    const { error, isDoomed, live } = job.value
    if (isDoomed === true && live === 0) yield* this.settleJob(job, error)
    else yield* this.storage.put("openJob", job)
  }

  /** With no failure, the job has succeeded. */
  *settleJob({ key, value }: Row<OpenJob>, failure: Failure | undefined): Steps {
    const { batch, state, storage } = this
    const outcome = failure === undefined ? "succeeded" : "failed"
    yield* storage.remove("openJob", key)
    if (value.error !== undefined) yield* storage.remove("failing", key)
    yield* storage.put("settledJob", { key, value: outcome })
    batch[outcome]++
    this.#count(value, -1)
    // The attempts that still run are superseded, as a holder is by a later claim. Their processes watch this count.
    if (value.live > 0) state.tally.takeovers++
    yield* this.apply(settleJob, outcome === "failed" ? 1 : 0, { failure })
  }

  *endAttempt(id: string): Steps {
    yield* this.storage.remove("checkpoint", id)
    yield* this.apply(this.config.rules.checkIn, noAmount)
  }

  // Hooks

  /** An attempt whose lease has expired stops counting as running. Its job stays open for the queue to deliver again. */
  override *onLapse(attempt: Row<StoredCheckpoint>): Steps {
    const { batch, now, state } = this
    yield* this.endAttempt(attempt.key)
    // During `reap`, `checkAt` is the time at which the lease expired.
    batch.activeAt = Math.max(batch.activeAt, Math.min(now, state.checkAt))
    const found = yield* this.lookUp(jobKeyOf(attempt.value))
    if (found.state !== "open") return
    yield* this.saveJob(this.changeJob(found.job, { live: found.job.value.live - 1 }))
  }

  /** Ends a batch that is complete, or that has been idle for too long. */
  override *review(): Steps {
    const { batch, now, settings } = this
    const { count, open } = this.state.tally
    const isComplete = batch.isSealed && count === 0
    const isIdle = open === 0 && now >= batch.activeAt + settings.idleMillis
    if (this.isOpen && !isComplete && !isIdle) return
    // A batch that has stopped closes its fence here too. The stop did not wait for callers' transactions, but the
    // finishing step must.
    const isFenceClosed = yield* this.closeFence()
    if (!this.isOpen || !isFenceClosed) return
    if (isComplete) yield* this.apply(halt, sealed)
    else yield* this.#abandon()
  }

  /** Fails a batch that has reached its `idleLimit`, and with it every open job. */
  *#abandon(): Steps {
    const { batch, state, storage } = this
    const openJobs = state.tally.count
    const roomInList = Math.max(0, listLimit - state.tally.failed)
    const listed = yield* storage.listInOrder("openJob", { limit: roomInList })
    for (const { key, value } of listed) {
      yield* this.apply(addFailures, 1, { failure: value.error ?? failureOf(key, lostJobMessage) })
    }
    if (openJobs === 0) yield* this.apply(addFailures, 1, { failure: failureOf(undefined, unsealedMessage) })
    // The jobs that no error has room to list are only counted.
    yield* this.apply(addFailures, openJobs - listed.length)
    batch.failed += openJobs
    batch.isAbandoned = true
    yield* this.apply(halt, broken)
  }

  /** A consumer's look at a finishing step that is not due leaves the batch idle. */
  override isIdleLook(results: ReadonlyArray<unknown>): boolean {
    const [first] = this.request.operations
    return first?.[0] === "startStep" && results[0] !== true
  }

  override updateTimes(): void {
    const needsStep = this.settings.topic !== undefined && !this.batch.isStepDone
    this.batch.lookAt = needsStep ? this.#nextLookAt() : never
    this.#updateExpiry(needsStep)
  }

  /** The earliest time at which the batch can reach its `idleLimit`. It is not idle while an attempt runs. */
  #idleAt(): number {
    const activeAt = this.state.tally.open > 0 ? this.now : this.batch.activeAt
    return activeAt + this.settings.idleMillis
  }

  /**
   * When a consumer of the topic should look at the batch next. Nothing announces that a lease has expired. So if an
   * expiry would fail a doomed job or free the finishing step, the look is at the time when the lease may have expired.
   */
  #nextLookAt(): number {
    const { batch, now, request, state } = this
    if (this.#isHeldUp) return now + heldUpMillis
    const leaseMayEndAt = request.leaseMillis > 0 ? now + request.leaseMillis : never
    if (this.isOpen) return Math.min(this.#idleAt(), batch.doomed > 0 ? leaseMayEndAt : never)
    return state.owner === undefined ? batch.stepAt : leaseMayEndAt
  }

  /** A batch is kept until it has ended and its finishing step has succeeded, and then for its retention. */
  #updateExpiry(needsStep: boolean): void {
    const { now, request, state } = this
    const { retentionMillis } = this.settings
    if (needsStep || this.isOpen) {
      const expiry = needsStep ? never : this.#idleAt() + request.leaseMillis + retentionMillis
      if (isWorthPuttingOff(state.expiresAt, expiry, retentionMillis)) state.expiresAt = expiry
      state.isExtended = true
    } else if (state.isExtended) {
      state.expiresAt = now + retentionMillis
      state.isExtended = false
    }
  }
}
