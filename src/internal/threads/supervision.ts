/** Keeps track of the handles that each worker was given, and passes the worker's end on to them. */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { describeFailure } from "../failureText.ts"
import type { ParsedHandle } from "./handleData.ts"
import type { SharedState } from "./sharedState.ts"
import { supervisedCheckpoint } from "./supervisedCheckpoint.ts"
import type { SupervisedHandle } from "./supervisedHandle.ts"
import { supervisedPrimitive } from "./supervisedPrimitive.ts"
import { checkWorker, onWorkerEnd, type WorkerEnd } from "./workerEnd.ts"
import type { AnyWorker } from "./workers.ts"

/** One call of `Threads.supervise`. */
interface Supervision {
  readonly handle: SupervisedHandle
  readonly shared: SharedState
  /** A child of the caller's scope, which may live much longer. A child that closes is removed from its parent. */
  readonly scope: Scope.Closeable
}

const isScopeClosed = ({ scope }: Supervision): boolean => scope.state._tag === "Closed"

/**
 * A supervision is over once the worker's end cannot matter. The scope can close before the worker has finished, so a
 * closed scope is not enough while the worker still has open work.
 */
const isOver = (supervision: Supervision): boolean =>
  supervision.handle.isSpent() || (isScopeClosed(supervision) && !supervision.handle.hasOpenWork())

/** `WorkerWatch` does not look for supervisions that are over until it has this many. */
const smallestSweep = 16

/** All the supervisions of one worker, so that the worker gets one set of listeners however many handles it has. */
class WorkerWatch {
  readonly #supervisions = new Set<Supervision>()
  /** The context of the worker's first supervisor, for the logger. */
  readonly #context: Context.Context<never>
  #sweepAtSize = smallestSweep

  constructor(context: Context.Context<never>) {
    this.#context = context
  }

  add(supervision: Supervision): void {
    if (this.#supervisions.size >= this.#sweepAtSize) this.#sweep()
    this.#supervisions.add(supervision)
  }

  /** Removes the supervisions that are over. Nothing says when one is, so `add` calls this when the set has doubled. */
  #sweep(): void {
    for (const supervision of this.#supervisions) {
      if (isOver(supervision)) this.#remove(supervision)
    }
    this.#sweepAtSize = Math.max(smallestSweep, 2 * this.#supervisions.size)
  }

  #remove(supervision: Supervision): void {
    this.#supervisions.delete(supervision)
    supervision.handle.close()
    // The worker may have been terminated between a change and its signal.
    supervision.shared.signal()
    if (!isScopeClosed(supervision)) Effect.runFork(Scope.close(supervision.scope, Exit.void))
  }

  workerEnded(end: WorkerEnd): void {
    let isReported = false
    for (const supervision of this.#supervisions) {
      const result = isOver(supervision) ? "harmless" : supervision.handle.recordEnd(end)
      // Once the scope has closed, there may be no wait left to report a recorded failure.
      if (result === "logged" || (result === "recorded" && !isScopeClosed(supervision))) isReported = true
      this.#remove(supervision)
    }
    // Node does not print an uncaught error that has a listener. So if no wait or warning has the error, log it here.
    if (end._tag === "Threw" && !isReported) {
      const failure = describeFailure({ label: "worker", cause: end.cause })
      const text = `A supervised worker threw, after its work had an outcome or its scope closed:${failure}`
      Effect.runForkWith(this.#context)(Effect.logWarning(text))
    }
  }
}

const watches = new WeakMap<AnyWorker, WorkerWatch>()

/** A function of its own, so that the listeners on the worker keep nothing but `watch` alive. */
const listen = (worker: AnyWorker, watch: WorkerWatch): void => {
  watches.set(worker, watch)
  onWorkerEnd(worker, (end) => {
    watches.delete(worker)
    watch.workerEnded(end)
  })
}

export const superviseWorker = (parsed: ParsedHandle, worker: AnyWorker): Effect.Effect<void, never, Scope.Scope> =>
  Effect.gen(function* () {
    checkWorker(worker)
    const supervisor = yield* Effect.fiber
    const scope = yield* Scope.fork(yield* Effect.scope)
    const handle =
      parsed._tag === "Checkpoint"
        ? supervisedCheckpoint(parsed, supervisor)
        : supervisedPrimitive(parsed, supervisor.context)
    const supervision: Supervision = { handle, shared: parsed.shared, scope }
    const known = watches.get(worker)
    const watch = known ?? new WorkerWatch(supervisor.context)
    watch.add(supervision)
    if (known === undefined) listen(worker, watch)
    // The supervision stays in `watch`, since a worker that holds nothing now may yet take a checkpoint.
    const closeIfOver = Effect.sync(() => {
      if (isOver(supervision)) handle.close()
    })
    yield* Scope.addFinalizer(scope, closeIfOver)
  })
