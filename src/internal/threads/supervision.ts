/** Decides what a worker's end means for the primitive or the checkpoint that it was given. */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { breakDown } from "../changes.ts"
import { describeFailure, quote } from "../text.ts"
import type { Ticket } from "../ticket.ts"
import { Cell } from "./cell.ts"
import { coreFor, type OpenHandle, ticketFor } from "./handle.ts"
import { Holdings } from "./holdings.ts"
import { isHalfSettled } from "./sharedTickets.ts"
import { type AnyWorker, crash, onWorkerEnd } from "./workers.ts"

/** Returns whether the worker's end was recorded as a failure. */
type Judge = (cause: Cause.Cause<unknown> | undefined) => boolean

const judgeCheckpoint =
  (ticket: Ticket<never>, data: OpenHandle): Judge =>
  (cause = crash("The worker exited without settling its checkpoint.")) => {
    const failure = { label: ticket.label, cause }
    if (isHalfSettled(data.own)) return coreFor(data).change(breakDown, 0, { failure }) === "ok"
    return ticket.settle(cause) === true
  }

const judgePrimitive =
  (data: OpenHandle): Judge =>
  (crashed) => {
    const { count, labels, wasAttached } = new Holdings(data.own.buffer)
    if (crashed === undefined && wasAttached && count === 0) return false
    const held = labels.length > 0 ? `: ${labels.map(quote).join(", ")}` : ""
    // Node reports a worker that was terminated before it started as a clean exit.
    const cause =
      crashed ??
      crash(wasAttached ? `The worker exited with ${count} open${held}.` : "The worker ended before it attached.")
    return coreFor(data).change(breakDown, 0, { failure: { label: labels[0] ?? "worker", cause } }) === "ok"
  }

export const watchWorker = (data: OpenHandle, worker: AnyWorker): Effect.Effect<void, never, Scope.Scope> =>
  Effect.gen(function* () {
    const judge = data.checkpoint === undefined ? judgePrimitive(data) : judgeCheckpoint(yield* ticketFor(data), data)
    const run = Effect.runForkWith(yield* Effect.context<never>())
    const stopping = Effect.sync(() =>
      onWorkerEnd(worker, (cause, wasThrown) => {
        const recorded = judge(cause)
        new Cell(data.cell.buffer).signal()
        // Listening for a worker's error keeps it from surfacing anywhere else.
        if (recorded || cause === undefined || !wasThrown) return
        run(
          Effect.logWarning(
            `${data.config.title}: too late to fail a wait:${describeFailure({ label: "worker", cause })}`
          )
        )
      })
    )
    yield* Effect.acquireRelease(stopping, (stop) => Effect.sync(stop))
  })
