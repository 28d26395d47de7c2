/** Learns how a worker ended, from whichever kind of worker it is. */
import * as Cause from "effect/Cause"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { defect } from "../failureText.ts"
import type { AnyWorker, NodeWorker, WebWorker } from "./workers.ts"

export type WorkerEnd =
  | { readonly _tag: "Clean" }
  /** A fiber failed by itself, with the work's own error or with the pool's report of a dead worker. */
  | { readonly _tag: "CallFailed"; readonly cause: Cause.Cause<unknown> }
  /** The worker died, or a fiber was cut short, so that nobody knows how far the worker got. */
  | { readonly _tag: "Crashed"; readonly cause: Cause.Cause<unknown> }
  /** A Node worker's uncaught error. Node reports it nowhere else once supervision listens for it. */
  | { readonly _tag: "Threw"; readonly cause: Cause.Cause<unknown> }

type OnEnd = (end: WorkerEnd) => void

const clean: WorkerEnd = { _tag: "Clean" }
const crashed = (message: string): WorkerEnd => ({ _tag: "Crashed", cause: defect(message) })

const isNodeWorker = (candidate: Partial<NodeWorker> | undefined): candidate is NodeWorker =>
  typeof candidate?.on === "function" && typeof candidate.threadId === "number"

const isWebWorker = (candidate: Partial<WebWorker> | undefined): candidate is WebWorker =>
  typeof candidate?.addEventListener === "function" && typeof candidate.terminate === "function"

/**
 * Throws for anything but a worker or a fiber, since a caller without types can pass any value. A pool, a port or a
 * child process has events too, but no event for a thread's end.
 */
export const checkWorker = (worker: AnyWorker): void => {
  if (Fiber.isFiber(worker)) return
  const candidate: Partial<NodeWorker & WebWorker> = worker
  if (isNodeWorker(candidate) || isWebWorker(candidate)) return
  throw new TypeError(
    "Threads.supervise: expected a Node Worker, a Web Worker, or a Fiber that ends with the worker. " +
      "With a pool, supervise the fiber of each call: Effect.forkChild(Effect.tryPromise(() => pool.run(handle)))."
  )
}

const endOfFiber = (exit: Exit.Exit<unknown, unknown>): WorkerEnd => {
  if (exit._tag === "Success") return clean
  const { cause } = exit
  const wasCutShort = Cause.hasInterrupts(cause) || Cause.isTimeoutError(Cause.squash(cause))
  return { _tag: wasCutShort ? "Crashed" : "CallFailed", cause }
}

const onWebWorkerEnd = (worker: WebWorker, onEnd: OnEnd): void => {
  // The event has no message when the worker's script could not be loaded.
  worker.addEventListener("error", (event: { readonly message?: string }) =>
    onEnd(crashed(event.message ?? "The worker failed to load."))
  )
}

/** Node sets a worker's `threadId` to this once the worker has exited. */
const exitedThreadId = -1

const onNodeWorkerEnd = (worker: NodeWorker, onEnd: OnEnd): void => {
  if (worker.threadId === exitedThreadId) {
    onEnd(crashed("The worker had ended before Threads.supervise was called."))
    return
  }
  // At "error" the thread can still be changing shared memory, so the error is kept until "exit".
  let thrown: Cause.Cause<never> | undefined
  worker.on("error", (error) => {
    thrown ??= Cause.die(error)
  })
  worker.on("exit", (code) => {
    if (thrown !== undefined) onEnd({ _tag: "Threw", cause: thrown })
    else if (code !== 0) onEnd(crashed(`The worker was terminated or exited with code ${code}.`))
    else onEnd(clean)
  })
}

/** Calls `onEnd` at once if the worker has already ended. */
export const onWorkerEnd = (worker: AnyWorker, onEnd: OnEnd): void => {
  if (Fiber.isFiber(worker)) worker.addObserver((exit) => onEnd(endOfFiber(exit)))
  else if ("on" in worker) onNodeWorkerEnd(worker, onEnd)
  else onWebWorkerEnd(worker, onEnd)
}
