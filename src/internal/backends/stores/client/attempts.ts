/**
 * Runs attempts at a batch's jobs. A process's attempts on one batch share a session, and so a lease.
 *
 * Losing the lease stops nothing. An attempt is stopped when its job is settled elsewhere, which the tally announces,
 * or when the batch stops.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Result from "effect/Result"
import type { StoreError } from "../../../../Errors.ts"
import { notHalted } from "../../../rules/tally.ts"
import { quote } from "../../../text.ts"
import type { AttemptEnd, JobState } from "../batchProtocol.ts"
import { storeError } from "../storeErrors.ts"
import { type Client, promptly } from "./client.ts"
import type { Leased } from "./lease.ts"
import { type Call, type Owner, Session } from "./session.ts"
import { Loss, runUnless } from "./stoppable.ts"

export type Skipped = Exclude<JobState, "open" | "missing">

export const batchTitle = (name: string): string => `Batch ${quote(name)}`

export const missingJob = (name: string, key: string): StoreError =>
  storeError("Missing", batchTitle(name), `it has no job ${quote(key)}. Add a key before its job is queued`)

/** Why an attempt was stopped: its job's state, or that the batch is gone. */
class Stop {
  readonly why: JobState | StoreError

  constructor(why: Stop["why"]) {
    this.why = why
  }
}

interface Attempt extends Leased {
  readonly key: string
  readonly loss: Loss<Stop>
}

class Attempts implements Owner {
  readonly session: Session
  readonly running = new Set<Attempt>()
  /** The `takeovers` and the `halt` for which the running attempts have been checked. */
  #checked = ""
  readonly #stops: Array<readonly [Attempt, JobState]> = []
  #ids = 0

  constructor(session: Session) {
    this.session = session
    session.owner = this
  }

  nextId(): string {
    return `${this.session.id}.${++this.#ids}`
  }

  get isInterested(): boolean {
    return this.running.size > 0
  }

  #check(attempts: ReadonlyArray<Attempt>): Call {
    return {
      operation: ["jobStates", attempts.map(({ key }) => key)],
      receive: (states: ReadonlyArray<JobState>) =>
        states.forEach((state, index) => state !== "open" && this.#stops.push([attempts[index]!, state]))
    }
  }

  /** The store does not know of an attempt whose lease has expired, so nothing would announce its job's end. */
  polls(): Array<Call> {
    if (this.running.size === this.session.lease.size) return []
    return [this.#check(Array.from(this.running).filter((attempt) => !this.session.lease.has(attempt)))]
  }

  updated(): void {
    const { halt, takeovers } = this.session.tally
    const seen = takeovers === 0 && halt === notHalted ? "" : `${takeovers} ${halt}`
    const isNews = seen !== this.#checked
    this.#checked = seen
    if (isNews && this.running.size > 0) this.session.hurry(this.#check(Array.from(this.running)))
  }

  finished(error?: StoreError): void {
    for (const [{ loss }, state] of this.#stops.splice(0)) loss.happen(new Stop(state))
    if (error?.reason._tag === "Missing") for (const { loss } of Array.from(this.running)) loss.happen(new Stop(error))
  }
}

const byClient = new WeakMap<Client, Map<string, Attempts>>()

/** `known` has those of the batches that this process has lately worked on, by name. */
const attemptsOn = (client: Client, known: Map<string, Attempts>, name: string): Effect.Effect<Attempts, StoreError> =>
  Effect.map(new Session(client, name, batchTitle(name), "", "jobs").ask(["instance"]), ({ instance }) => {
    if (known.get(name)?.session.instance === instance) return known.get(name)!
    const attempts = new Attempts(new Session(client, name, batchTitle(name), instance, "jobs"))
    attempts.session.onRetire = () => known.get(name) === attempts && known.delete(name)
    return known.set(name, attempts).get(name)!
  })

type Attempted<A, E, R> = Effect.Effect<Result.Result<A, Skipped>, E | StoreError, R>

export interface Job {
  readonly batch: string
  readonly key: string
}

const skip = ({ batch, key }: Job, why: JobState | StoreError): Attempted<never, never, never> =>
  typeof why !== "string"
    ? why
    : why === "missing"
      ? missingJob(batch, key)
      : Effect.succeed(Result.fail(why as Skipped))

const attempt = <A, E, R>(
  attempts: Attempts,
  job: Job,
  work: Effect.Effect<A, E, R>,
  isLast: boolean,
  onStart: () => void
): Attempted<A, E, R> => {
  const { running, session } = attempts
  const { key } = job
  const id = attempts.nextId()
  const self: Attempt = { key, loss: new Loss(), lose() {} }
  /** Whether the store may have this attempt. */
  let isOpen = true
  let own: Exit.Exit<A, E> | undefined

  const finish = (end: AttemptEnd, cause?: Cause.Cause<unknown>): Effect.Effect<JobState, StoreError> => {
    isOpen = false
    running.delete(self)
    session.lease.delete(self)
    return session.submit(["finish", id, key, end, cause && { label: key, cause }])
  }
  const starting = Effect.suspend(() =>
    session.submit(["start", id, key, session.client.processName], (state) => {
      isOpen &&= state === "open"
      if (isOpen) for (const set of [running, session.lease]) set.add(self)
      return state
    })
  )
  const run = Effect.flatMap(starting, (state): Effect.Effect<Result.Result<A, Skipped>, E | Stop | StoreError, R> => {
    onStart()
    if (state !== "open") return skip(job, state)
    const watched = Effect.onExitPrimitive(work, (exit) => void (own = exit))
    return Effect.flatMap(runUnless(self.loss, watched, false), (value) =>
      Effect.flatMap(finish("succeeded"), (before): Attempted<A, never, never> =>
        before === "open" ? Effect.succeed(Result.succeed(value)) : skip(job, before)
      )
    )
  })

  /** The queue gets the work's error whatever the store says, so a store that fails here is only logged. */
  const fail = (cause: Cause.Cause<unknown>): Effect.Effect<unknown> => {
    if (own === undefined || self.loss.error !== undefined || Cause.hasInterrupts(cause)) {
      const defects = own !== undefined && Cause.hasDies(cause) ? cause : undefined
      const ending = Effect.ignore(finish("interrupted", defects))
      return own === undefined && !Cause.hasInterrupts(cause) ? Effect.void : promptly(ending, undefined)
    }
    return Effect.catch(finish(isLast ? "failed" : "retry", cause), (error) => Effect.logWarning(error.message))
  }
  return Effect.catchCause(
    Effect.onError(run, (cause) => (isOpen ? fail(cause) : Effect.void)),
    (cause): Attempted<A, E, never> => {
      const stop = self.loss.error
      if (stop === undefined || Cause.squash(cause) !== stop)
        return Effect.failCause(cause as Cause.Cause<E | StoreError>)
      return own?._tag === "Failure" && !Cause.hasInterruptsOnly(own.cause)
        ? Effect.failCause(Cause.fromReasons(own.cause.reasons.filter((reason) => !Cause.isInterruptReason(reason))))
        : skip(job, stop.why)
    }
  )
}

export const runAttempt = <A, E, R>(
  client: Client,
  job: Job,
  work: Effect.Effect<A, E, R>,
  isLast: boolean
): Attempted<A, E, R> => {
  const known = byClient.get(client) ?? new Map<string, Attempts>()
  byClient.set(client, known)
  const afresh = Effect.flatMap(
    Effect.suspend(() => attemptsOn(client, known, job.batch)),
    (attempts) => attempt(attempts, job, work, isLast, () => {})
  )
  const earlier = known.get(job.batch)
  if (earlier === undefined) return afresh
  // The name may have a new batch since this process last worked on it.
  let hasStarted = false
  return Effect.catchIf(
    attempt(earlier, job, work, isLast, () => (hasStarted = true)),
    (error) => !hasStarted && (error as StoreError).reason._tag === "Missing",
    () => afresh
  )
}
