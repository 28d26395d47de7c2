/** Decides what a worker's end means for the primitive or the checkpoint that it was given. */
import type * as Cause from "effect/Cause"
import type { AnyFiber } from "../core/currentFiber.ts"
import { defect } from "../failureText.ts"
import { breakDown } from "../rules/counterRules.ts"
import type { Change } from "../rules/rules.ts"
import { quote } from "../text.ts"
import {
  attachCheckpoint,
  connect,
  type ParsedCheckpoint,
  type ParsedHandle,
  type ParsedPrimitive
} from "./handleData.ts"
import { isHalfSettled, isSettled } from "./sharedCheckpoints.ts"
import type { WorkerEnd } from "./workerEnd.ts"

export interface SupervisedHandle {
  /** Whether the worker has an open checkpoint, or a wait at a barrier, through this handle. */
  hasOpenWork(): boolean
  /** Applies the worker's end to the primitive. Returns whether it was recorded as a failure. */
  recordEnd(end: WorkerEnd): boolean
}

/** Fails every wait until a reset. Returns `false` if the primitive already has an outcome. */
const breakPrimitive = (parsed: ParsedHandle, label: string | undefined, cause: Cause.Cause<unknown>): boolean =>
  connect(parsed).backend.change(breakDown, 0, { failure: { label, cause } }) === "ok"

const supervisedCheckpoint = (parsed: ParsedCheckpoint, supervisor: AnyFiber): SupervisedHandle => {
  const checkpoint = attachCheckpoint(parsed, supervisor)
  return {
    hasOpenWork: () => !isSettled(parsed.status),
    recordEnd(end) {
      const cause = end._tag === "Clean" ? defect("The worker exited without settling its checkpoint.") : end.cause
      if (isHalfSettled(parsed.status)) return breakPrimitive(parsed, parsed.label, cause)
      if (isSettled(parsed.status)) return false
      return checkpoint.settle(cause) === true
    }
  }
}

/** Has a wait that stays blocked warn of a worker that exited without counting. */
const markLeft: Change = (tally) => {
  tally.left = 1
  return "ok"
}

/** For a worker that exited cleanly and holds nothing. */
const recordLeaving = (parsed: ParsedPrimitive): void => {
  const { leave } = parsed.config.rules
  if (leave === undefined && parsed.record.has("counted")) return
  connect(parsed).backend.change(leave ?? markLeft, 0, { leaver: "worker" })
}

/** What is wrong with the way that the worker ended, if anything. */
const faultOf = ({ record }: ParsedPrimitive, end: WorkerEnd): Cause.Cause<unknown> | undefined => {
  if (end._tag !== "Clean") return end.cause
  // Node reports a worker that was terminated before it started as a clean exit.
  if (!record.has("attached")) return defect("The worker ended before it attached.")
  const { held, labels } = record
  if (held === 0) return undefined
  const names = labels.length > 0 ? `: ${labels.map(quote).join(", ")}` : ""
  return defect(`The worker exited with ${held} open${names}.`)
}

const supervisedPrimitive = (parsed: ParsedPrimitive): SupervisedHandle => ({
  hasOpenWork: () => parsed.record.held > 0,
  recordEnd(end) {
    const fault = faultOf(parsed, end)
    if (fault !== undefined) return breakPrimitive(parsed, parsed.record.labels[0] ?? "worker", fault)
    recordLeaving(parsed)
    return false
  }
})

export const supervisedHandle = (parsed: ParsedHandle, supervisor: AnyFiber): SupervisedHandle =>
  parsed._tag === "Checkpoint" ? supervisedCheckpoint(parsed, supervisor) : supervisedPrimitive(parsed)
