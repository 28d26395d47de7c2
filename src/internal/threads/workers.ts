/** The kinds of worker that `Threads.supervise` takes. These types are public, as `Threads.Worker`. */
import type * as Fiber from "effect/Fiber"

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
