/** Keeps track of the handles that each worker was given, and passes the worker's end on to them. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { describeFailure } from "../failureText.ts"
import type { ParsedHandle } from "./handleData.ts"
import type { SharedState } from "./sharedState.ts"
import { type SupervisedHandle, supervisedHandle } from "./supervisedHandle.ts"
import { checkWorker, onWorkerEnd, type WorkerEnd } from "./workerEnd.ts"
import type { AnyWorker } from "./workers.ts"

/** One call of `Threads.supervise`. */
interface Supervision {
  readonly handle: SupervisedHandle
  readonly shared: SharedState
  isScopeClosed: boolean
}

/** The scope can close before the worker has finished, so what the worker still holds is supervised beyond that. */
const isOver = ({ handle, isScopeClosed }: Supervision): boolean => isScopeClosed && !handle.hasOpenWork()

const smallestSweep = 16

/** All the supervisions of one worker, so that the worker gets one set of listeners however many handles it has. */
class WorkerWatch {
  readonly #supervisions = new Set<Supervision>()
  readonly #warn: (text: string) => void
  #sweepAtSize = smallestSweep

  constructor(warn: (text: string) => void) {
    this.#warn = warn
  }

  add(supervision: Supervision): void {
    if (this.#supervisions.size >= this.#sweepAtSize) this.#sweep()
    this.#supervisions.add(supervision)
  }

  /** Forgets the supervisions that are over. It runs whenever their number has doubled. */
  #sweep(): void {
    for (const supervision of this.#supervisions) {
      if (isOver(supervision)) this.#supervisions.delete(supervision)
    }
    this.#sweepAtSize = Math.max(smallestSweep, 2 * this.#supervisions.size)
  }

  workerEnded(end: WorkerEnd): void {
    let willBeReported = false
    for (const supervision of this.#supervisions) {
      if (isOver(supervision)) continue
      const isRecorded = supervision.handle.recordEnd(end)
      // Once the scope has closed, there may be no wait left to report the failure.
      if (isRecorded && !supervision.isScopeClosed) willBeReported = true
    }
    // The worker may have been terminated between a change and its signal.
    for (const { shared } of this.#supervisions) shared.signal()
    this.#supervisions.clear()
    if (end._tag === "Threw" && !willBeReported) {
      const failure = describeFailure({ label: "worker", cause: end.cause })
      this.#warn(`A supervised worker threw, after its work had an outcome or its scope closed:${failure}`)
    }
  }
}

const watches = new WeakMap<AnyWorker, WorkerWatch>()

const addSupervision = (worker: AnyWorker, supervision: Supervision, warn: (text: string) => void): void => {
  const known = watches.get(worker)
  if (known !== undefined) {
    known.add(supervision)
    return
  }
  const watch = new WorkerWatch(warn)
  watch.add(supervision)
  watches.set(worker, watch)
  onWorkerEnd(worker, (end) => {
    watches.delete(worker)
    watch.workerEnded(end)
  })
}

export const superviseWorker = (parsed: ParsedHandle, worker: AnyWorker): Effect.Effect<void, never, Scope.Scope> =>
  Effect.gen(function* () {
    checkWorker(worker)
    const handle = supervisedHandle(parsed, yield* Effect.fiber)
    const supervision: Supervision = { handle, shared: parsed.shared, isScopeClosed: false }
    const runFork = Effect.runForkWith(yield* Effect.context<never>())
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => {
        supervision.isScopeClosed = true
      })
    )
    addSupervision(worker, supervision, (text) => runFork(Effect.logWarning(text)))
  })
