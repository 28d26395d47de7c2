/** Decides what a worker's end means for the primitive or the checkpoint that it was given. */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Ticket } from "../core/ticket.ts"
import { defect, describeFailure } from "../failureText.ts"
import { breakDown, leave } from "../rules/changes.ts"
import { isCycle } from "../rules/tally.ts"
import { quote } from "../text.ts"
import { Cell } from "./cell.ts"
import { coreFor, type OpenHandle, ticketFor } from "./handle.ts"
import { Holdings } from "./holdings.ts"
import { isHalfSettled, isSettled } from "./sharedTickets.ts"
import { type AnyWorker, checkWorker, onWorkerEnd } from "./workers.ts"

type Ending = Cause.Cause<unknown> | undefined

/** One handle under supervision. */
interface Charge {
  readonly data: OpenHandle
  /** Whether the worker holds something through the handle now. */
  readonly isHolding: () => boolean
  /** Returns whether the worker's end was recorded as a failure. */
  readonly judge: (cause: Ending) => boolean
  /** Its scope has closed. That can be before the round's or the worker's own, so what is held still counts. */
  isReleased?: boolean
}

const chargeOfCheckpoint = (data: OpenHandle, ticket: Ticket<never>): Charge => ({
  data,
  isHolding: () => !isSettled(data.own),
  judge: (cause = defect("The worker exited without settling its checkpoint.")) =>
    isHalfSettled(data.own)
      ? coreFor(data).change(breakDown, 0, { failure: { label: ticket.label, cause } }) === "ok"
      : !isSettled(data.own) && ticket.settle(cause) === true
})

const chargeOfPrimitive = (data: OpenHandle, holdings: Holdings): Charge => ({
  data,
  isHolding: () => holdings.count > 0,
  judge: (crashed) => {
    const { count, labels, wasAttached } = holdings
    if (crashed === undefined && wasAttached && count === 0) {
      if (isCycle(data.config) || !holdings.hasCounted) coreFor(data).change(leave, 0, { leaver: "worker" })
      return false
    }
    const held = labels.length > 0 ? `: ${labels.map(quote).join(", ")}` : ""
    // Node reports a worker that was terminated before it started as a clean exit.
    const cause =
      crashed ??
      defect(wasAttached ? `The worker exited with ${count} open${held}.` : "The worker ended before it attached.")
    return coreFor(data).change(breakDown, 0, { failure: { label: labels[0] ?? "worker", cause } }) === "ok"
  }
})

const isOver = (charge: Charge): boolean => charge.isReleased === true && !charge.isHolding()

interface Watch {
  readonly charges: Set<Charge>
  sweepAt: number
}

/** One set of listeners for each worker, however many handles it gets. */
const watches = new WeakMap<AnyWorker, Watch>()

const watch = (worker: AnyWorker, charge: Charge, warn: (text: string) => void): void => {
  const known = watches.get(worker)
  const current = known ?? { charges: new Set(), sweepAt: 0 }
  const { charges } = current
  if (charges.size >= current.sweepAt) {
    for (const old of charges) if (isOver(old)) charges.delete(old)
    current.sweepAt = Math.max(16, 2 * charges.size)
  }
  charges.add(charge)
  if (known !== undefined) return

  watches.set(worker, current)
  onWorkerEnd(worker, (cause, wasThrown) => {
    watches.delete(worker)
    const recorded = Array.from(charges, (each) => !isOver(each) && each.judge(cause) && !each.isReleased)
    for (const { data } of charges) new Cell(data.cell.buffer).signal()
    charges.clear()
    // Listening for a worker's error keeps it from surfacing anywhere else, and past its scope nobody may wait.
    if (wasThrown && !recorded.includes(true)) warn(describeFailure({ label: "worker", cause: cause! }))
  })
}

export const watchWorker = (data: OpenHandle, worker: AnyWorker): Effect.Effect<void, never, Scope.Scope> =>
  Effect.gen(function* () {
    checkWorker(worker)
    const charge =
      data.checkpoint === undefined
        ? chargeOfPrimitive(data, new Holdings(data.own.buffer))
        : chargeOfCheckpoint(data, yield* ticketFor(data))
    const run = Effect.runForkWith(yield* Effect.context<never>())
    yield* Effect.addFinalizer(() => Effect.sync(() => (charge.isReleased = true)))
    watch(worker, charge, (text) =>
      run(Effect.logWarning(`A supervised worker threw, after its work had an outcome or its scope closed:${text}`))
    )
  })
