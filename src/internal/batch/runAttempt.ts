/**
 * Runs attempts at a batch's jobs. A process's attempts on one batch share a session, and so a lease.
 *
 * Losing the lease stops nothing. An attempt is stopped when its job is settled elsewhere, which the tally announces,
 * or when the batch stops.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Result from "effect/Result"
import type { StoreError } from "../../Errors.ts"
import { notHalted } from "../rules/tally.ts"
import { quote } from "../text.ts"
import type { AttemptEnd, JobState } from "../store/batchProtocol.ts"
import { storeError } from "../store/storeErrors.ts"
import type { Transactions } from "../store/transactionProtocol.ts"
import { type Client, promptly } from "../store/client.ts"
import type { Leased } from "../store/lease.ts"
import { type Call, type Owner, Session } from "../store/session.ts"
import { Loss, runUntilLost } from "../store/runUntilLost.ts"

export type Skipped = Exclude<JobState, "open" | "missing">

export interface Job {
  readonly batch: string
  readonly key: string
}

export const batchTitle = (name: string): string => `Batch ${quote(name)}`

export const missingJob = (name: string, key: string): StoreError =>
  storeError("Missing", batchTitle(name), `it has no job ${quote(key)}. Add a key before its job is queued`)

/** Why an attempt does not run or is stopped: its job's state, or that the batch is gone. */
type Why = JobState | StoreError

/** How long a transaction can run, or stay uncounted while others run, before the store is told. */
const quietMillis = 25

class Attempt implements Leased {
  readonly id: string
  readonly key: string
  readonly instance: string
  readonly loss = new Loss<Why>()
  readonly #all: Attempts
  #isOver = false
  /** Set while the store has not been told of this attempt. */
  #quiet: ReturnType<typeof setTimeout> | undefined

  constructor(all: Attempts, key: string) {
    this.#all = all
    this.id = all.nextId()
    this.key = key
    this.instance = all.session.instance
  }

  get isQuiet(): boolean {
    return this.#quiet !== undefined
  }

  lose(): void {}

  /** This and `finish` tell the store now. The effect only awaits the job's state. */
  start(): Effect.Effect<JobState, StoreError> {
    const { running, session } = this.#all
    return session.submit(["start", this.id, this.key, session.client.processName], (state) => {
      if (state === "open" && !this.#isOver) for (const set of [running, session.lease]) set.add(this)
      // The next request stops a quiet attempt whose job is settled, since it is not under the lease.
      else if (running.has(this)) session.poll()
      return state
    })
  }

  /**
   * For a transaction on a job that was just seen open, which saves a short one both writes. If the job is settled
   * before the store hears of it, it rolls back, as if it had come that much later.
   */
  startQuietly(): this {
    this.#all.running.add(this)
    this.#all.session.review()
    this.#quiet = setTimeout(() => ((this.#quiet = undefined), this.start()), quietMillis)
    return this
  }

  #end(): void {
    this.#isOver = true
    clearTimeout(this.#quiet)
    for (const set of [this.#all.running, this.#all.session.lease]) set.delete(this)
  }

  finish(end: AttemptEnd, cause?: Cause.Cause<unknown>): Effect.Effect<JobState, StoreError> {
    this.#end()
    return this.#all.session.submit(["finish", this.id, this.key, end, cause && { label: this.key, cause }])
  }

  /** Its commit has settled the job, and any request counts that. So nobody waits for this one. */
  committed(): void {
    if (!this.isQuiet) return void this.finish("succeeded")
    this.#end()
    this.#all.countSoon()
  }

  /** Ends it without settling anything. If the store does not hear of that, the lease expires. */
  leave(cause?: Cause.Cause<unknown>): Effect.Effect<void> {
    return promptly(Effect.ignore(this.finish("interrupted", cause)), undefined)
  }
}

class Attempts implements Owner {
  readonly session: Session
  readonly running = new Set<Attempt>()
  /** The `takeovers` and the `halt` for which the running attempts have been checked. */
  #checked = ""
  readonly #stops: Array<readonly [Attempt, JobState]> = []
  #ids = 0
  #counting: ReturnType<typeof setTimeout> | undefined

  constructor(session: Session) {
    this.session = session
    session.owner = this
  }

  nextId(): string {
    return `${this.session.id}.${++this.#ids}`
  }

  /** While a job still runs here the batch cannot finish, so commits can share a request. */
  countSoon(): void {
    if (this.running.size === 0) return this.session.poll()
    if (this.#counting !== undefined) return
    this.#counting = setTimeout(() => ((this.#counting = undefined), this.session.poll()), quietMillis)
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
    const unleased = Array.from(this.running).filter((attempt) => !attempt.isQuiet && !this.session.lease.has(attempt))
    return unleased.length > 0 ? [this.#check(unleased)] : []
  }

  updated(): void {
    const { halt, takeovers } = this.session.tally
    const seen = takeovers === 0 && halt === notHalted ? "" : `${takeovers} ${halt}`
    const isNews = seen !== this.#checked
    this.#checked = seen
    if (isNews && this.running.size > 0) this.session.hurry(this.#check(Array.from(this.running)))
  }

  finished(error?: StoreError): void {
    for (const [{ loss }, state] of this.#stops.splice(0)) loss.happen(state)
    if (error?.reason._tag === "Missing") for (const { loss } of Array.from(this.running)) loss.happen(error)
  }
}

/** For each client, the batches that it has lately worked on, by name. */
const byClient = new WeakMap<Client, Map<string, Attempts>>()

type Restore = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>

/** Yields the attempt if the job is open, and otherwise the job's state. */
const begin = (
  client: Client,
  { batch, key }: Job,
  transactions: Transactions | undefined,
  restore: Restore
): Effect.Effect<Attempt | JobState, StoreError> => {
  const known = byClient.get(client) ?? new Map<string, Attempts>()
  byClient.set(client, known)
  const sessionFor = (instance: string): Session => new Session(client, batch, batchTitle(batch), instance, "jobs")

  const startAmong = (attempts: Attempts): Effect.Effect<Attempt | JobState, StoreError> => {
    const attempt = new Attempt(attempts, key)
    const starting = Effect.onInterrupt(restore(attempt.start()), () => attempt.leave())
    return Effect.map(starting, (state) => (state === "open" ? attempt : state))
  }
  const startAfresh = (): Effect.Effect<Attempt | JobState, StoreError> =>
    Effect.flatMap(restore(sessionFor("").ask(["instance"])), ({ instance }) => {
      if (known.get(batch)?.session.instance === instance) return startAmong(known.get(batch)!)
      const attempts = new Attempts(sessionFor(instance))
      attempts.session.onRetire = () => known.get(batch) === attempts && known.delete(batch)
      known.set(batch, attempts)
      return startAmong(attempts)
    })

  const earlier = known.get(batch)
  if (earlier === undefined) return startAfresh()
  // The name may have a new batch since this process last worked on it.
  const startKnown = (): Effect.Effect<Attempt | JobState, StoreError> =>
    Effect.catchIf(startAmong(earlier), ({ reason }) => reason._tag === "Missing", startAfresh)
  if (transactions === undefined) return startKnown()
  return Effect.flatMap(restore(transactions.isOpen(earlier.session.instance, key)), (isOpen) =>
    isOpen ? Effect.succeed(new Attempt(earlier, key).startQuietly()) : startKnown()
  )
}

type Attempted<A, E, R> = Effect.Effect<Result.Result<A, Skipped>, E | StoreError, R>

const skip = ({ batch, key }: Job, why: Why): Attempted<never, never, never> => {
  if (typeof why !== "string") return why
  return why === "missing" ? missingJob(batch, key) : Effect.succeed(Result.fail(why as Skipped))
}

/**
 * An interruption beside an error or a defect is the caller's, with a finalizer that failed, or else that of a fiber
 * inside the work. A queue counts the latter as a failed attempt.
 */
const isInterruption = (cause: Cause.Cause<unknown>): Effect.Effect<boolean> =>
  Cause.hasInterrupts(cause) && !Cause.hasInterruptsOnly(cause)
    ? Effect.map(Effect.exit(Effect.interruptible(Effect.void)), Exit.isFailure)
    : Effect.succeed(Cause.hasInterrupts(cause))

const attemptJob = Effect.fnUntraced(function* <A, E, R>(
  client: Client,
  job: Job,
  work: Effect.Effect<A, E, R>,
  isLast: boolean,
  transactions: Transactions | undefined,
  restore: Restore
): Effect.fn.Return<Result.Result<A, Skipped>, E | StoreError, R> {
  const attempt = yield* begin(client, job, transactions, restore)
  if (typeof attempt === "string") return yield* skip(job, attempt)

  let committed: Result.Result<A, Skipped> | undefined
  const once = { title: batchTitle(job.batch), instance: attempt.instance, job: { key: job.key, attempt: attempt.id } }
  const doing = transactions?.commitOnce(once, work, (value) => (committed = Result.succeed(value))) ?? work
  // The work's own cause, since `runUntilLost` puts the reason for a stop in the place of its errors.
  let cause: Cause.Cause<E | StoreError> = Cause.empty
  const watched = Effect.onExitPrimitive<unknown, E | StoreError, R>(doing, (own): undefined => {
    if (Exit.isFailure(own)) cause = own.cause
  })
  const exit = yield* Effect.exit(restore(runUntilLost(attempt.loss, watched, false)))
  if (committed !== undefined) {
    attempt.committed()
    return committed
  }
  if (Exit.isSuccess(exit)) {
    const before = yield* restore(attempt.finish(transactions ? "interrupted" : "succeeded"))
    if (before !== "open") return yield* skip(job, before)
    if (transactions === undefined) return Result.succeed(exit.value as A)
    return yield* storeError("Unavailable", once.title, "the transaction was rolled back, and its job is still open")
  }

  const why = attempt.loss.error
  if (why !== undefined) {
    yield* attempt.leave()
    const reasons = cause.reasons.filter((reason) => !Cause.isInterruptReason(reason))
    return yield* reasons.length > 0 ? Effect.failCause(Cause.fromReasons(reasons)) : skip(job, why)
  }

  if (yield* isInterruption(exit.cause)) {
    yield* attempt.leave(Cause.hasInterruptsOnly(exit.cause) ? undefined : exit.cause)
  } else {
    // The queue gets the work's error whatever the store says, so a store that fails here is only logged.
    const finishing = attempt.finish(isLast ? "failed" : "retry", exit.cause)
    yield* Effect.catch(finishing, (error) => Effect.logWarning(error.message))
  }
  return yield* Effect.failCause(exit.cause as Cause.Cause<E>)
})

/** With `transactions`, the work runs in one that settles the job. */
export const runAttempt = <A, E, R>(
  client: Client,
  job: Job,
  work: Effect.Effect<A, E, R>,
  isLast: boolean,
  transactions?: Transactions
): Attempted<A, E, R> =>
  Effect.uninterruptibleMask((restore) => attemptJob(client, job, work, isLast, transactions, restore))
