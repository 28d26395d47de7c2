/** Learns how a worker ended, from whichever kind of worker it is. */
import * as Cause from "effect/Cause"
import * as Fiber from "effect/Fiber"
import { defect } from "../failureText.ts"

/** Node's `Worker`, as far as supervision needs it. */
export interface NodeWorker {
  readonly threadId: number
  on(event: "error", listener: (error: unknown) => void): unknown
  on(event: "exit", listener: (code: number) => void): unknown
}

/** A Web Worker, as far as supervision needs it. */
export interface WebWorker {
  terminate(): void
  addEventListener(event: "error", listener: (event: object) => void): void
}

export type AnyWorker = NodeWorker | WebWorker | Fiber.Fiber<unknown, unknown>

/** `cause` is absent after a clean exit. `wasThrown`: it is an error that nothing else will report. */
type OnEnd = (cause: Cause.Cause<unknown> | undefined, wasThrown: boolean) => void

export const checkWorker = (worker: AnyWorker): void => {
  const either = worker as Partial<NodeWorker & WebWorker> | undefined
  if (Fiber.isFiber(worker) || typeof (either?.on ?? either?.addEventListener) === "function") return
  throw new TypeError("Threads.supervise: expected a Node Worker, a Web Worker, or a Fiber that ends with the worker")
}

export const onWorkerEnd = (worker: AnyWorker, ended: OnEnd): void => {
  if (Fiber.isFiber(worker)) {
    worker.addObserver((exit) => ended(exit._tag === "Failure" ? exit.cause : undefined, false))
  } else if (!("on" in worker)) {
    worker.addEventListener("error", (event: { readonly message?: string }) =>
      ended(defect(event.message ?? "The worker failed to load."), false)
    )
  } else if (worker.threadId === -1) {
    ended(defect("The worker had ended before Threads.supervise was called."), false)
  } else {
    // "error" comes before the thread has stopped, so its state is judged on "exit".
    let thrown: Cause.Cause<never> | undefined
    worker.on("error", (error) => (thrown ??= Cause.die(error)))
    worker.on("exit", (code) => {
      const stopped = code === 0 ? undefined : defect(`The worker was terminated or exited with code ${code}.`)
      ended(thrown ?? stopped, thrown !== undefined)
    })
  }
}
