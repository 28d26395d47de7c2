/** What every task of a group ended with, and how many of the failures have been reported to someone. */
import * as Cause from "effect/Cause"
import type { Failure } from "../../Checkpoint.ts"
import { Cancelled } from "../../Errors.ts"
import { defect } from "../failureText.ts"
import { quote } from "../text.ts"
import { errorIn, originalOf, withoutRepeats, asRecorded } from "./passedOn.ts"
import { Successes } from "./successes.ts"
import type { Task } from "./task.ts"

/** A reason in a task's cause. Besides an `E`, a task may fail with the `Cancelled` of any primitive. */
type TaskReason<E> = Cause.Reason<E | Cancelled>
export type TaskCause<E> = Cause.Cause<E | Cancelled>

/** What `cancel` or a `"failFast"` failure left behind. */
interface Stop<E> {
  /** How many tasks had failed by then. */
  readonly failureCount: number
  /** Absent after a `"failFast"` failure. The error is made only if someone asks for it. */
  readonly makeCancelled: (() => Cancelled) | undefined
  /** The result of `#causeOfStop`, once it has been asked for. */
  cause?: TaskCause<E>
  /** The errors that `add` has refused the group's own tasks with. */
  refusedWith?: ReadonlySet<unknown>
}

const reasonsOf = <E>(failures: ReadonlyArray<Failure<E>>): Array<Cause.Reason<E>> =>
  failures.flatMap(({ cause }) => cause.reasons)

/** `partition` and `wait` give a `Cause<E>`, which has no place for a `Cancelled`. There it becomes a defect. */
const withCancelledAsDefect = <E>(reasons: ReadonlyArray<TaskReason<E>>): Cause.Cause<E> => {
  const converted = reasons.map((reason) => {
    const isCancelled = Cause.isFailReason(reason) && reason.error instanceof Cancelled
    return isCancelled ? Cause.makeDieReason(reason.error) : (reason as Cause.Reason<E>)
  })
  return Cause.fromReasons(converted)
}

const interruption = /* @__PURE__ */ Cause.interrupt()

export class TaskResults<A, E> {
  readonly successes: Successes<A> = new Successes()
  /**
   * Set when the scope begins to close. Failures that are handed out after that do not count as seen, because the fiber
   * that gets them may have nobody left to report them to.
   */
  isClosing = false
  /** The tasks that had errors of their own, the earliest first. */
  readonly #failures: Array<Failure<E | Cancelled>> = []
  /** What `partition` lists: the tasks in `#failures`, and those that were only stopped. */
  readonly #unsuccessful: Array<Failure<E> & { readonly position: number }> = []
  /** How many of `#failures`, counted from the first, are seen. */
  #seenCount = 0
  #stop: Stop<E> | undefined
  /** The latest result of `#causeOfJoin`. Every waiter asks for it, and it can be large. */
  #latestCause: { readonly failureCount: number; readonly cause: TaskCause<E> } | undefined

  get isStopped(): boolean {
    return this.#stop !== undefined
  }

  /** Whether `join` would fail. */
  get isFailure(): boolean {
    return this.#failures.length > 0 || this.isStopped
  }

  /** Records a task that failed while the group had not stopped it. Returns the cause that `wait` lists. */
  recordFailed({ label, position }: Task, cause: TaskCause<E>): Cause.Cause<E> {
    let reasons: ReadonlyArray<TaskReason<E>> = cause.reasons.filter((reason) => !Cause.isInterruptReason(reason))
    if (reasons.length === 0)
      reasons = defect(`The task ${quote(label)} was interrupted, and not by its group.`).reasons
    const errors = reasons.map(asRecorded)
    const listed = withCancelledAsDefect<E>(errors)
    this.#failures.push({ label, cause: Cause.fromReasons(errors) })
    this.#unsuccessful.push({ label, cause: listed, position })
    return listed
  }

  /**
   * Records a task that the group stopped. Returns the cause that `wait` lists, if the task has errors of its own. An
   * interruption is no such error, and nor is one that `add` refused the task with.
   */
  recordStopped({ label, position }: Task, cause: TaskCause<E> = Cause.empty): Cause.Cause<E> | undefined {
    const refusedWith = this.#stop?.refusedWith
    const isOwnError = (reason: TaskReason<E>): boolean =>
      !Cause.isInterruptReason(reason) && !refusedWith?.has(errorIn(reason))
    const errors = cause.reasons.filter(isOwnError).map(asRecorded)
    if (errors.length === 0) {
      this.#unsuccessful.push({ label, cause: interruption, position })
      return undefined
    }
    this.#failures.push({ label, cause: Cause.fromReasons(errors) })
    this.#unsuccessful.push({ label, cause: withCancelledAsDefect<E>([...interruption.reasons, ...errors]), position })
    return withCancelledAsDefect<E>(errors)
  }

  recordStop(makeCancelled: (() => Cancelled) | undefined): void {
    this.#stop = { failureCount: this.#failures.length, makeCancelled }
    this.#latestCause = undefined
  }

  /**
   * What `add` fails with for a caller from inside. The cause reaches nobody else, so the failures do not count as
   * seen.
   */
  refuseTask(): TaskCause<E> {
    const stop = this.#stop
    if (stop === undefined) return this.#causeOfJoin()
    const cause = this.#causeOfStop(stop)
    stop.refusedWith ??= new Set(cause.reasons.map(errorIn))
    return cause
  }

  /** What `add` fails with for a caller from outside other than the maker. The failures do not count as seen. */
  refuseProducer(): TaskCause<E> {
    return this.#causeOfJoin()
  }

  /** What `join` fails with. The failures then count as seen. */
  reportAll(): TaskCause<E> {
    this.markSeen(this.#failures.length)
    return this.#causeOfJoin()
  }

  /** Every task that did not succeed, in the order added. The failures then count as seen. */
  reportUnsuccessful(): Array<Failure<E>> {
    this.markSeen(this.#failures.length)
    this.#unsuccessful.sort((a, b) => a.position - b.position)
    return this.#unsuccessful.map(({ cause, label }) => ({ label, cause }))
  }

  /** Call this only when every task has ended. */
  valuesInOrderAdded(): Array<A> {
    return this.successes.inOrderAdded(this.successes.size + this.#unsuccessful.length)
  }

  /** Someone was given the first `failureCount` failures, so closing the scope need not log them. */
  markSeen(failureCount: number): void {
    if (!this.isClosing) this.#seenCount = Math.max(this.#seenCount, failureCount)
  }

  /**
   * Returns the failures that nobody has seen, and that no earlier call has returned. `closedWith` is the cause that
   * the group's scope closed with. The scope's owner gets that cause, so the failures in it count as seen.
   */
  takeUnseen(closedWith: Cause.Cause<unknown>): Array<Failure> {
    const unreported = this.#failures.slice(this.#seenCount)
    this.#seenCount = this.#failures.length
    const closingOriginals = new Set(closedWith.reasons.map(originalOf))
    const isInClosingCause = (reason: Cause.Reason<unknown>): boolean => closingOriginals.has(originalOf(reason))
    return unreported.filter(({ cause }) => !cause.reasons.every(isInClosingCause))
  }

  #causeOfJoin(): TaskCause<E> {
    const failureCount = this.#failures.length
    if (this.#latestCause?.failureCount !== failureCount) {
      this.#latestCause = { failureCount, cause: Cause.fromReasons(withoutRepeats(this.#allReasons())) }
    }
    return this.#latestCause.cause
  }

  /** Everything that has gone wrong, in order. `Cause.combine` is no use here, since it drops equal errors. */
  #allReasons(): Array<TaskReason<E>> {
    if (this.#stop === undefined) return reasonsOf(this.#failures)
    const afterStop = this.#failures.slice(this.#stop.failureCount)
    return this.#causeOfStop(this.#stop).reasons.concat(reasonsOf(afterStop))
  }

  /** The failures up to the stop, and then the `Cancelled` if there is one. */
  #causeOfStop(stop: Stop<E>): TaskCause<E> {
    if (stop.cause === undefined) {
      const reasons = withoutRepeats(reasonsOf(this.#failures.slice(0, stop.failureCount)))
      if (stop.makeCancelled !== undefined) reasons.push(asRecorded(Cause.makeFailReason(stop.makeCancelled())))
      stop.cause = Cause.fromReasons(reasons)
    }
    return stop.cause
  }
}
