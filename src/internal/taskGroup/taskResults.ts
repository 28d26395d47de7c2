/** What a group's tasks ended with, all of it, and how many of their failures someone has been given. */
import * as Cause from "effect/Cause"
import type { Failure } from "../../Checkpoint.ts"
import { Cancelled } from "../../Errors.ts"
import { defect } from "../failureText.ts"
import { quote } from "../text.ts"
import { Successes } from "./successes.ts"
import type { Task } from "./task.ts"

type AnyReason = Cause.Reason<unknown>

const errorIn = (reason: AnyReason): unknown =>
  Cause.isFailReason(reason) ? reason.error : Cause.isDieReason(reason) ? reason.defect : undefined

const reasonsOf = (failures: ReadonlyArray<Failure>): Array<AnyReason> => failures.flatMap(({ cause }) => cause.reasons)

/** A task may pass on another primitive's `Cancelled`, for which a `Cause<E>` has no place. */
const typed = <E>(reasons: ReadonlyArray<AnyReason>): Cause.Cause<E> =>
  Cause.fromReasons(
    reasons.map((reason) =>
      Cause.isFailReason(reason) && reason.error instanceof Cancelled ? Cause.makeDieReason(reason.error) : reason
    )
  ) as Cause.Cause<E>

const interruption = /* @__PURE__ */ Cause.interrupt()

export class TaskResults<A, E> {
  readonly successes: Successes<A> = new Successes()
  /** The tasks with errors of their own, the earliest first. */
  readonly failures: Array<Failure> = []
  /** Those, and the tasks that were only stopped. */
  readonly #unsuccessful: Array<Failure<E> & { readonly position: number }> = []
  /** A fiber that the closing itself releases may have nobody to pass the failures on to. */
  isClosing = false
  /** Someone has had this many of the failures. */
  #seen = 0
  /** How many failures came before the stop, and what makes its error if it was a `cancel`. */
  #stop: { readonly after: number; readonly cancelled: (() => Cancelled) | undefined } | undefined
  #stopCause: Cause.Cause<unknown> | undefined
  #stopErrors: Set<unknown> | undefined
  #latest: { readonly failures: number; readonly cause: Cause.Cause<unknown> } | undefined

  get isStopped(): boolean {
    return this.#stop !== undefined
  }

  get isFailure(): boolean {
    return this.failures.length > 0 || this.isStopped
  }

  /** Returns the cause to report. */
  failed({ label, position }: Task, cause: Cause.Cause<unknown>): Cause.Cause<E> {
    let own: ReadonlyArray<AnyReason> = cause.reasons.filter((reason) => !Cause.isInterruptReason(reason))
    if (own.length === 0) own = defect(`The task ${quote(label)} was interrupted, and not by its group.`).reasons
    const reported = typed<E>(own)
    this.failures.push({ label, cause: Cause.fromReasons(own) })
    this.#unsuccessful.push({ label, cause: reported, position })
    return reported
  }

  /** Returns the cause to report, if the task did more than stop or pass on what `add` refused it with. */
  stopped({ label, position }: Task, cause: Cause.Cause<unknown> = Cause.empty): Cause.Cause<E> | undefined {
    const own = cause.reasons.filter((reason) => !Cause.isInterruptReason(reason) && !this.#isEcho(reason))
    if (own.length === 0) return void this.#unsuccessful.push({ label, cause: interruption, position })
    this.failures.push({ label, cause: Cause.fromReasons(own) })
    this.#unsuccessful.push({ label, cause: typed([...interruption.reasons, ...own]), position })
    return typed(own)
  }

  #isEcho(reason: AnyReason): boolean {
    return this.#stopErrors?.has(errorIn(reason)) === true
  }

  /** What `add` fails with for the group's own tasks. Only from then on can a task's error be an echo of it. */
  refuseInside(): Cause.Cause<E | Cancelled> {
    this.#stopErrors ??= new Set(this.#causeOfStop().reasons.map(errorIn))
    return this.#causeOfStop()
  }

  stop(cancelled: (() => Cancelled) | undefined): void {
    this.#stop = { after: this.failures.length, cancelled }
    this.#latest = undefined
  }

  /** The failures up to the stop, and then the `Cancelled` if there is one. */
  #causeOfStop(): Cause.Cause<E | Cancelled> {
    const { after, cancelled } = this.#stop!
    this.#stopCause ??= Cause.fromReasons(
      reasonsOf(this.failures.slice(0, after)).concat(cancelled ? [Cause.makeFailReason(cancelled())] : [])
    )
    return this.#stopCause as Cause.Cause<E | Cancelled>
  }

  /** Everything that has gone wrong, in order. `Cause.combine` would compare the errors, and drop equal ones. */
  reportAll(): Cause.Cause<E | Cancelled> {
    const { failures } = this
    if (this.#latest?.failures !== failures.length) {
      const untilStop: ReadonlyArray<AnyReason> = this.isStopped ? this.#causeOfStop().reasons : []
      const cause = Cause.fromReasons(untilStop.concat(reasonsOf(failures.slice(this.#stop?.after))))
      this.#latest = { failures: failures.length, cause }
    }
    this.markSeen(failures.length)
    return this.#latest.cause as Cause.Cause<E | Cancelled>
  }

  /** Every task that did not succeed, in the order added. */
  reportUnsuccessful(): Array<Failure<E>> {
    this.markSeen(this.failures.length)
    return this.#unsuccessful.sort((a, b) => a.position - b.position).map(({ cause, label }) => ({ label, cause }))
  }

  /** Ask only when every task has ended. */
  valuesInOrderAdded(): Array<A> {
    return this.successes.inOrderAdded(this.successes.size + this.#unsuccessful.length)
  }

  markSeen(failures: number): void {
    if (!this.isClosing) this.#seen = Math.max(this.#seen, failures)
  }

  takeUnseen(): Array<Failure> {
    const unseen = this.failures.slice(this.#seen)
    this.#seen = this.failures.length
    return unseen
  }
}
