/** Learns how a worker ended, from whichever kind of worker it is. */
import * as Cause from "effect/Cause"
import * as Fiber from "effect/Fiber"

/** Node's `Worker`, as far as supervision needs it. */
export interface NodeWorker {
  readonly threadId: number
  on(event: "error", listener: (error: unknown) => void): unknown
  on(event: "exit", listener: (code: number) => void): unknown
  off(event: "error", listener: (error: unknown) => void): unknown
  off(event: "exit", listener: (code: number) => void): unknown
}

/** A Web Worker, as far as supervision needs it. */
export interface WebWorker {
  terminate(): void
  addEventListener(event: "error", listener: (event: object) => void): void
  removeEventListener(event: "error", listener: (event: object) => void): void
}

export type AnyWorker = NodeWorker | WebWorker | Fiber.Fiber<unknown, unknown>

export const crash = (message: string): Cause.Cause<never> =>
  Cause.die(Object.assign(new Error(message), { stack: `Error: ${message}` }))

/** Calls `ended` with the cause, or with nothing after a clean exit. Returns the function that stops listening. */
export const onWorkerEnd = (
  worker: AnyWorker,
  ended: (cause: Cause.Cause<unknown> | undefined, wasThrown?: boolean) => void
): (() => void) => {
  if (Fiber.isFiber(worker))
    return worker.addObserver((exit) => ended(exit._tag === "Failure" ? exit.cause : undefined))

  if (typeof (worker as NodeWorker | undefined)?.on === "function") {
    const thread = worker as NodeWorker
    // "error" comes before the thread has stopped, so its state is judged on "exit".
    let thrown: Cause.Cause<never> | undefined
    const onError = (error: unknown): void => void (thrown ??= Cause.die(error))
    const onExit = (code: number): void =>
      ended(
        thrown ?? (code === 0 ? undefined : crash(`The worker was terminated or exited with code ${code}.`)),
        thrown !== undefined
      )
    thread.on("error", onError)
    thread.on("exit", onExit)
    if (thread.threadId === -1) ended(crash("The worker had ended before Threads.supervise was called."))
    return () => {
      thread.off("error", onError)
      thread.off("exit", onExit)
    }
  }

  const web = worker as WebWorker
  if (typeof web?.addEventListener !== "function") {
    throw new TypeError("Threads.supervise: expected a Node Worker, a Web Worker, or a Fiber that ends with the worker")
  }
  const onError = (event: { readonly message?: string }): void =>
    ended(crash(event.message ?? "The worker failed to load."))
  web.addEventListener("error", onError)
  return () => web.removeEventListener("error", onError)
}
