/**
 * The promise, judged from a history alone. Where the order of two events is not known, the library gets the benefit
 * of the doubt, so no verdict depends on timing.
 */
import { Cause, Exit } from "effect"
import { hasHeardOf, ignoresFailures, wasDroppedByStream, wasReported, wasReset } from "./exceptions.ts"
import { Fault, type History, never, type Wait, type Work } from "./history.ts"
import type { Program } from "./program.ts"
import type { Subject } from "./subjects.ts"

export interface Trial {
  readonly history: History
  readonly subject: Subject
  readonly program: Program
  readonly isStore: boolean
}

const isSuccess = (exit) => exit !== undefined && Exit.isSuccess(exit)
const isTaken = (work: Work) => work.takenAt !== never
const hasSucceeded = (work: Work) => isSuccess(work.exit)
const mayHaveFailed = (work: Work) => !work.isRefused && !(hasSucceeded(work) && isSuccess(work.outerExit))
const hasFailed = (work: Work) => isTaken(work) && !hasSucceeded(work) && work.returnedAt !== never
/** Work that never started has no fiber left that could wait until a store knows. */
const isKnownToHaveFailed = ({ isStore }: Trial, work: Work, moment: number) =>
  hasFailed(work) && work.returnedAt < moment && !(isStore && work.startedAt === never)
/** Work that never started was over at some time after it was asked for. */
const earliestEnd = (work: Work) => (work.startedAt === never ? work.askedAt : work.endedAt)

export const isOpen = (work: Work) => work.returnedAt === never || (work.startedAt !== never && work.endedAt === never)

/** It was interrupted, and not by the program. */
const wasStopped = (work: Work) =>
  mayHaveFailed(work) &&
  !work.isDisturbed &&
  [work.exit, work.outerExit].every((exit) => !exit || Exit.isSuccess(exit) || Cause.hasInterruptsOnly(exit.cause))

const coveredBy = (trial: Trial, wait: Wait): Array<Work> => {
  const { history, program, subject } = trial
  const works = history.works.filter((work) => isTaken(work) && !wasReset(trial, work, wait.endedAt))
  switch (subject.covers) {
    case "all":
      return works
    case "arrivals":
      return works.filter((work) => isKnownToHaveFailed(trial, work, wait.startedAt))
    case "quorum": {
      const ends = history.works.map(earliestEnd).sort((a, b) => a - b)
      return works.filter((work) => isKnownToHaveFailed(trial, work, ends[program.size - 1] ?? never))
    }
    case "soFar": {
      // Work that is added while covered work runs is covered too.
      let horizon = wait.startedAt
      return works
        .sort((a, b) => a.takenAt - b.takenAt)
        .filter((work) => work.takenAt < horizon && (horizon = Math.max(horizon, earliestEnd(work))))
    }
  }
}

/** How many of the `size` that it needs a wait can have seen. */
const countSeenBy = (trial: Trial, wait: Wait) => {
  const { waits, works } = trial.history
  return trial.subject.covers === "arrivals"
    ? waits.filter((other) => other.startedAt < wait.endedAt && other.endedAt > wait.startedAt).length
    : works.filter((work) => earliestEnd(work) < wait.endedAt && (hasSucceeded(work) || ignoresFailures(trial))).length
}

/** A successful wait means that all the work it covered succeeded. */
const falseSuccesses = (trial: Trial) =>
  trial.history.waits
    .filter((wait) => wait.outcome === "success")
    .flatMap((wait) => {
      const isDone = (work: Work) => earliestEnd(work) < wait.endedAt && (hasSucceeded(work) || ignoresFailures(trial))
      const missing = coveredBy(trial, wait)
        .filter((work) => !isDone(work) && !wasReported(trial, work, wait))
        .map(({ label }) => label)
      const isSized = ["latch", "pool", "barrier"].includes(trial.subject.kind)
      if (isSized && countSeenBy(trial, wait) < trial.program.size) missing.push("its full count")
      return missing.map((what) => `false success: the wait from ${wait.startedAt} succeeded without ${what}`)
    })

const errorsOf = ({ exit }: Work): Array<any> =>
  (exit && Exit.isFailure(exit) ? exit.cause.reasons : [])
    .filter((reason) => !Cause.isInterruptReason(reason))
    .map((reason: any) => reason.error ?? reason.defect)

/** No failure or defect vanishes without being in a wait's error or in a log line. */
const lostFailures = (trial: Trial) => {
  const { logs, waits, works } = trial.history
  const told = [...logs, ...waits.map(({ message }) => message)].join("\n")
  // Other errors have no unique text. One is told if it is a wait's own, or if any work that it ended is named.
  const isTold = (error) =>
    error instanceof Fault
      ? told.includes(error.message)
      : waits.some(({ message }) => message === error.message) ||
        works.some((work) => errorsOf(work).includes(error) && told.includes(`"${work.label}"`))
  return works
    .filter((work) => !ignoresFailures(trial) && !wasReset(trial, work) && !wasDroppedByStream(work))
    .flatMap((work) =>
      errorsOf(work)
        .filter((error) => !isTold(error))
        .map((error) => `lost failure: nothing tells of ${error._tag ?? error.message} in ${work.label}`)
    )
}

/** A wait ends once all its work has. Ask only when nothing more can happen. */
export const hangs = ({ history, program, subject }: Trial) => {
  const { hasLetGo, waits, works } = history
  const blocked = waits.filter((wait) => wait.endedAt === never)
  const isDue =
    subject.covers === "arrivals"
      ? blocked.length >= program.size || works.some(hasFailed)
      : subject.covers === "quorum"
        ? works.filter((work) => isTaken(work) && !isOpen(work)).length >= program.size
        : !works.some(isOpen) && (hasLetGo || subject.letGo === undefined)
  return isDue ? blocked.map((wait) => `hang: the wait from ${wait.startedAt} outlasts its work`) : []
}

/** A wait does not fail, and work is not stopped, when nothing that it covers failed. */
const falseAlarms = (trial: Trial) => {
  const { history, program, subject } = trial
  const wasCancelled = (before: number) => Array.from(history.cancels).some(({ startedAt }) => startedAt < before)
  /** The work that can have failed by itself before `until`, and was still news at `since`. */
  const culprits = (since: number, until: number, hasHeard: (report: Wait) => boolean) =>
    history.works.filter((work) => {
      const isOldNews = (report: Wait) =>
        report.outcome === "WaitError" &&
        report.endedAt < since &&
        report.blamed.includes(work.label) &&
        hasHeard(report)
      return (
        mayHaveFailed(work) &&
        !wasStopped(work) &&
        earliestEnd(work) < until &&
        !(subject.kind === "group" && history.waits.some(isOldNews))
      )
    })
  const ranShort = (wait: Wait) =>
    wait.reason === "InsufficientCheckpoints" &&
    history.works.filter(({ takenAt }) => takenAt < wait.startedAt).length < program.size

  const isFounded = (wait: Wait) => {
    if (wait.outcome === "Cancelled") return wasCancelled(wait.endedAt)
    if (wait.outcome !== "WaitError")
      return ["success", "abandoned", "interrupted", "WaitTimeout"].includes(wait.outcome!)
    if (ranShort(wait)) return true
    const news = culprits(wait.startedAt, wait.endedAt, (report) => report.handle === wait.handle)
    return (
      !ignoresFailures(trial) &&
      news.some(({ label }) => wait.blamed.includes(label)) &&
      history.works.every((work) => mayHaveFailed(work) || !wait.blamed.includes(work.label))
    )
  }
  const hadToStop = (work: Work) =>
    wasCancelled(work.returnedAt) ||
    (program.onFailure === "failFast" &&
      work.forks.some(
        (fork) => culprits(fork.askedAt, work.returnedAt, (report) => hasHeardOf(trial, report, fork.handle)).length > 0
      ))

  return [
    ...history.waits
      .filter((wait) => wait.endedAt !== never && !isFounded(wait))
      .map((wait) => `false alarm: the wait from ${wait.startedAt} had no reason to end with ${wait.outcome}`),
    ...history.works
      .filter((work) => wasStopped(work) && !hadToStop(work))
      .map((work) => `false alarm: ${work.label} was stopped for no reason`)
  ]
}

export const verdict = (trial: Trial) => [...falseSuccesses(trial), ...lostFailures(trial), ...falseAlarms(trial)]
