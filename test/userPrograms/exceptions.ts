/** Every exception that the oracle makes to the promise. Each is a limit that the manual must state. */
import { Exit } from "effect"
import type { Wait, Work } from "./history.ts"
import type { Trial } from "./oracle.ts"

/** `onFailure: "ignore"` drops failures on request. */
export const ignoresFailures = ({ program }: Trial) => program.onFailure === "ignore"

/** So does `reset`, with the work from before it. */
export const wasReset = ({ history }: Trial, work: Work, before = Infinity) =>
  history.resets.some((reset) => work.askedAt < reset.endedAt && reset.startedAt < before)

/** When a stream is interrupted, Effect itself drops the failure that one of its elements was ending with. */
export const wasDroppedByStream = ({ isInStream, outerExit }: Work) =>
  isInStream && outerExit !== undefined && Exit.hasInterrupts(outerExit)

/** On a store, other handles hear of a report a moment after its waiter has it. */
export const hasHeardOf = ({ isStore }: Trial, report: Wait, handle: number) => report.handle === handle || !isStore

/** The report of a failure also covers the work that its `failFast` stop interrupted. */
const coversStopped = (trial: Trial, report: Wait, work: Work) =>
  trial.program.onFailure === "failFast" &&
  (work.exit === undefined || [work.exit, work.outerExit ?? Exit.void].some(Exit.hasInterrupts)) &&
  work.forks.some((fork) => fork.askedAt < report.endedAt || !hasHeardOf(trial, report, fork.handle))

/** A `WaitGroup` does not repeat a failure on a handle that has had it, nor on any once work is added after that. */
export const wasReported = (trial: Trial, work: Work, wait: Wait) => {
  const { waits, works } = trial.history
  const addedAfter = (report: Wait) =>
    works.some(({ askedAt, takenAt }) => report.endedAt < takenAt && askedAt < wait.endedAt)
  return (
    trial.subject.kind === "group" &&
    waits.some(
      (report) =>
        report.outcome === "WaitError" &&
        report.endedAt < wait.endedAt &&
        (report.blamed.includes(work.label) || coversStopped(trial, report, work)) &&
        (report.handle === wait.handle || addedAfter(report))
    )
  )
}
