/**
 * The attempts that this process runs on one batch. They share a session, and so a lease.
 *
 * Losing the lease stops no attempt. An attempt is stopped when its job is settled elsewhere, which raises the tally's
 * `takeovers`, or when the batch stops, which changes its `halt`.
 */
import type { StoreError } from "../../Errors.ts"
import { notHalted } from "../rules/tally.ts"
import type { BatchMeta, JobState } from "../store/batchProtocol.ts"
import { type Call, makeCall } from "../store/calls.ts"
import type { Leased } from "../store/lease.ts"
import type { Loss } from "../store/runUntilLost.ts"
import type { Session } from "../store/session.ts"
import type { SessionUser } from "../store/sessionUser.ts"
import { isMissing } from "../store/storeErrors.ts"

/**
 * How long an attempt in a transaction can run before the store is told of it. It is also how long a commit can stay
 * uncounted while other attempts run.
 */
export const quietMillis = 25

/** Why an attempt does not run or is stopped: its job is not open, or the batch is gone. */
export type StopReason =
  | { readonly _tag: "NotOpen"; readonly state: Exclude<JobState, "open"> }
  | { readonly _tag: "BatchGone"; readonly error: StoreError }

export interface RunningAttempt extends Leased {
  readonly key: string
  /** Whether the store has not been told of the attempt. */
  readonly isQuiet: boolean
  readonly loss: Loss<StopReason>
}

export class LocalAttempts implements SessionUser {
  readonly session: Session
  readonly running: Set<RunningAttempt> = new Set()
  /** The batch's settings, which are known once its instance is. */
  settings: BatchMeta | undefined
  /** The tally's fields as they were when the running attempts were last checked. */
  #checked: { readonly takeovers: number; readonly halt: number } = { takeovers: 0, halt: notHalted }
  /** The attempts that the present request has found superseded. They stop once all its results are taken in. */
  readonly #toStop: Array<{ readonly attempt: RunningAttempt; readonly reason: StopReason }> = []
  #lastId = 0
  #countTimer: ReturnType<typeof setTimeout> | undefined

  constructor(session: Session) {
    this.session = session
    session.user = this
  }

  nextId(): string {
    this.#lastId++
    return `${this.session.id}.${this.#lastId}`
  }

  /**
   * Has the store count the jobs that transactions have committed, which any request does. While a job still runs here
   * the batch cannot finish, so there is no hurry, and several commits can share a request.
   */
  countCommitsSoon(): void {
    if (this.running.size === 0) return this.session.poll()
    if (this.#countTimer !== undefined) return
    this.#countTimer = setTimeout(() => {
      this.#countTimer = undefined
      this.session.poll()
    }, quietMillis)
  }

  get isInterested(): boolean {
    return this.running.size > 0
  }

  /** A call that reads the states of the attempts' jobs, and puts each attempt whose job is not open in `#toStop`. */
  #checkJobsOf(attempts: ReadonlyArray<RunningAttempt>): Call {
    return makeCall(["jobStates", attempts.map(({ key }) => key)], (states) => {
      attempts.forEach((attempt, index) => {
        // The store gives a state for each key. The default is only for the type.
        const state = states[index] ?? "missing"
        if (state !== "open") this.#toStop.push({ attempt, reason: { _tag: "NotOpen", state } })
      })
    })
  }

  polls(): Array<Call> {
    const { session } = this
    if (session.knowsInstance) return this.#checkUnleased()
    // The first attempts learn their batch's instance from the request that starts them.
    const learnInstance = makeCall(["instance"], ({ batch, instance }) => {
      this.settings = batch
      session.bindTo(instance)
    })
    return [learnInstance]
  }

  /** The store does not know of an attempt whose lease has expired, so `takeovers` would not tell of its job's end. */
  #checkUnleased(): Array<Call> {
    const { lease } = this.session
    // Only running attempts are under this lease, so equal sizes mean that all are.
    if (this.running.size === lease.size) return []
    const unleased = Array.from(this.running).filter((attempt) => !attempt.isQuiet && !lease.has(attempt))
    return unleased.length > 0 ? [this.#checkJobsOf(unleased)] : []
  }

  onResults(): void {
    const { halt, takeovers } = this.session.tally
    if (takeovers === this.#checked.takeovers && halt === this.#checked.halt) return
    this.#checked = { takeovers, halt }
    if (this.running.size > 0) this.session.submitFirst(this.#checkJobsOf(Array.from(this.running)))
  }

  onRequestEnded(error?: StoreError): void {
    for (const { attempt, reason } of this.#toStop.splice(0)) attempt.loss.happen(reason)
    if (error === undefined || !isMissing(error)) return
    for (const attempt of Array.from(this.running)) attempt.loss.happen({ _tag: "BatchGone", error })
  }
}
