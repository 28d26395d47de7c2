/** Decides what a worker's end means for the primitive or the checkpoint that it was given. */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { defect, describeFailure } from "../failureText.ts"
import { breakDown } from "../rules/counterRules.ts"
import type { Change } from "../rules/rules.ts"
import type { CheckpointImpl } from "../core/checkpointImpl.ts"
import { quote } from "../text.ts"
import { checkpointFor, connect, type OpenHandle } from "./handleData.ts"
import { SharedState } from "./sharedState.ts"
import { WorkerRecord } from "./workerRecord.ts"
import { isHalfSettled, isSettled } from "./sharedCheckpoints.ts"
import { type AnyWorker, checkWorker, onWorkerEnd } from "./workers.ts"

type Ending = Cause.Cause<unknown> | undefined

/** One handle under supervision. */
interface Supervised {
  readonly data: OpenHandle
  /** Whether the worker has a checkpoint or an arrival open through the handle now. */
  readonly hasOpenWork: () => boolean
  /** Returns whether the worker's end was recorded as a failure. */
  readonly judge: (cause: Ending) => boolean
  /** Its scope has closed. That can be before the round's or the worker's own, so what is held still counts. */
  isReleased?: boolean
}

const noteExit: Change = (tally) => ((tally.left = 1), "ok")

const breakWith = (data: OpenHandle, label: string | undefined, cause: Cause.Cause<unknown>): boolean =>
  connect(data).backend.change(breakDown, 0, { failure: { label, cause } }) === "ok"

const superviseCheckpoint = (data: OpenHandle, checkpoint: CheckpointImpl<never>): Supervised => ({
  data,
  hasOpenWork: () => !isSettled(data.own),
  judge: (cause = defect("The worker exited without settling its checkpoint.")) =>
    isHalfSettled(data.own)
      ? breakWith(data, checkpoint.label, cause)
      : !isSettled(data.own) && checkpoint.settle(cause) === true
})

const supervisePrimitive = (data: OpenHandle, record: WorkerRecord): Supervised => ({
  data,
  hasOpenWork: () => record.count > 0,
  judge: (crashed) => {
    const { count, labels } = record
    const wasAttached = record.has("attached")
    if (crashed === undefined && wasAttached && count === 0) {
      const leave = data.config.rules.leave ?? (record.has("counted") ? undefined : noteExit)
      if (leave !== undefined) connect(data).backend.change(leave, 0, { leaver: "worker" })
      return false
    }
    const held = labels.length > 0 ? `: ${labels.map(quote).join(", ")}` : ""
    // Node reports a worker that was terminated before it started as a clean exit.
    const cause =
      crashed ??
      defect(wasAttached ? `The worker exited with ${count} open${held}.` : "The worker ended before it attached.")
    return breakWith(data, labels[0] ?? "worker", cause)
  }
})

const isOver = (supervised: Supervised): boolean => supervised.isReleased === true && !supervised.hasOpenWork()

interface Watch {
  readonly handles: Set<Supervised>
  sweepAt: number
}

/** One set of listeners for each worker, however many handles it gets. */
const watches = new WeakMap<AnyWorker, Watch>()

const watch = (worker: AnyWorker, supervised: Supervised, warn: (text: string) => void): void => {
  const known = watches.get(worker)
  const current = known ?? { handles: new Set(), sweepAt: 0 }
  const { handles } = current
  if (handles.size >= current.sweepAt) {
    for (const old of handles) if (isOver(old)) handles.delete(old)
    current.sweepAt = Math.max(16, 2 * handles.size)
  }
  handles.add(supervised)
  if (known !== undefined) return

  watches.set(worker, current)
  onWorkerEnd(worker, (cause, wasThrown) => {
    watches.delete(worker)
    const recorded = Array.from(handles, (each) => !isOver(each) && each.judge(cause) && !each.isReleased)
    for (const { data } of handles) new SharedState(data.cell.buffer).signal()
    handles.clear()
    // Listening for a worker's error keeps it from surfacing anywhere else, and past its scope nobody may wait.
    if (wasThrown && !recorded.includes(true)) warn(describeFailure({ label: "worker", cause: cause! }))
  })
}

export const watchWorker = (data: OpenHandle, worker: AnyWorker): Effect.Effect<void, never, Scope.Scope> =>
  Effect.gen(function* () {
    checkWorker(worker)
    const supervised =
      data.checkpoint === undefined
        ? supervisePrimitive(data, new WorkerRecord(data.own.buffer))
        : superviseCheckpoint(data, checkpointFor(data, yield* Effect.fiber))
    const run = Effect.runForkWith(yield* Effect.context<never>())
    yield* Effect.addFinalizer(() => Effect.sync(() => (supervised.isReleased = true)))
    watch(worker, supervised, (text) =>
      run(Effect.logWarning(`A supervised worker threw, after its work had an outcome or its scope closed:${text}`))
    )
  })
