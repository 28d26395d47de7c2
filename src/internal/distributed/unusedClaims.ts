/**
 * Fails a claimed checkpoint whose work was forked and never started.
 *
 * A fiber that is interrupted before its first step runs nothing, so the checkpoint never hears of it. The claimer's
 * end is no sign by itself, since it may have left the work in a queue. So this watches the first fiber that the claimer
 * forks after the claim, or after calling `use`.
 */
import * as Context from "effect/Context"
import * as Exit from "effect/Exit"
import * as Supervisor from "effect/Supervisor"
import type { AnyFiber } from "../core/step.ts"
import type { Ticket } from "../core/ticket.ts"
import { defect } from "../failureText.ts"

interface Handover {
  readonly ticket: Ticket<unknown>
  readonly claimer: AnyFiber
  readonly context: Context.Context<never>
  hasRun: boolean
}

/** By the claimer, until it forks. */
const expected = new WeakMap<AnyFiber, Handover>()
/** By the fork. */
const forked = new WeakMap<AnyFiber, Handover>()
/** An earlier fork says nothing once `use` has been called again. */
const latest = new WeakMap<Ticket<unknown>, Handover>()

const isUnused = ({ custody }: Ticket<unknown>): boolean => custody === "bound" || custody === "promised"

const onInterrupted = (handover: Handover): void => {
  const { claimer, context, hasRun, ticket } = handover
  const fail = (): void => {
    if (!isUnused(ticket) || latest.get(ticket) !== handover) return
    const message = "Its work was forked, and interrupted before it started. A fork ends with its caller."
    void ticket.settle(defect(message), context)
  }
  // A claimer that lives may still mean to use it, unless this was surely the work.
  if (ticket.custody === "promised" && !hasRun) fail()
  else claimer.addObserver(fail)
}

class ForkWatcher implements Supervisor.Supervisor {
  readonly #outer: Supervisor.Supervisor | undefined

  constructor(outer: Supervisor.Supervisor | undefined) {
    this.#outer = outer
  }

  onStart(fiber: AnyFiber, parent: AnyFiber | undefined): void {
    this.#outer?.onStart(fiber, parent)
    const handover = parent && expected.get(parent)
    if (handover !== undefined && expected.delete(parent!) && isUnused(handover.ticket)) forked.set(fiber, handover)
  }

  onBlock(fiber: AnyFiber, blocker: object | undefined): void {
    this.#outer?.onBlock(fiber, blocker)
    const handover = forked.get(fiber)
    if (handover !== undefined) handover.hasRun = true
  }

  onUnblock(fiber: AnyFiber): void {
    this.#outer?.onUnblock(fiber)
  }

  onEnd(fiber: AnyFiber, exit: Exit.Exit<unknown, unknown>): void {
    this.#outer?.onEnd(fiber, exit)
    const handover = forked.get(fiber)
    if (handover === undefined || !Exit.hasInterrupts(exit) || !isUnused(handover.ticket)) return
    // A supervisor must not change anything from inside the runtime.
    fiber.currentDispatcher.scheduleTask(() => onInterrupted(handover), 0)
  }
}

export const watchNextFork = (ticket: Ticket<unknown>, claimer: AnyFiber): void => {
  const handover = { ticket, claimer, context: claimer.context, hasRun: false }
  expected.set(claimer, handover)
  latest.set(ticket, handover)
  const supervisor = claimer.getRef(Supervisor.Supervisor)
  if (supervisor instanceof ForkWatcher) return
  claimer.setContext(Context.add(claimer.context, Supervisor.Supervisor, new ForkWatcher(supervisor)))
}

/** `use` was called, on this fiber. */
export const watchUse = (ticket: Ticket<unknown>, fiber: AnyFiber | undefined): void => {
  if (fiber !== undefined && latest.has(ticket) && isUnused(ticket)) watchNextFork(ticket, fiber)
}
