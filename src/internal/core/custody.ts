/**
 * Binds a checkpoint to its scope and to the fiber that took it.
 *
 * The scope alone is not enough. A child that takes a checkpoint under its parent's scope and then dies runs no
 * finalizer, so the fiber's failure fails the checkpoint too. Its success decides nothing, because a timeout or a race
 * acquires on a helper fiber.
 */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import { defect } from "../failureText.ts"
import { isCycle } from "../rules/tally.ts"
import { quote } from "../text.ts"
import type { Core } from "./core.ts"
import type { AnyFiber } from "./step.ts"
import type { Ticket } from "./ticket.ts"

type Tickets = Set<Ticket<unknown>>

/** One observer for each fiber, because a fiber removes an observer by linear search. */
const takenBy = new WeakMap<AnyFiber, Tickets>()

/** Tickets whose fiber has succeeded and whose scope is still open. */
const orphansOf = new WeakMap<Core<unknown, unknown>, Tickets>()
const warned = new WeakSet<Core<unknown, unknown>>()

/** Scopes that began to close with success, but were interrupted while a round waited for its work. */
export const interruptedScopes: WeakMap<Scope.Scope, Cause.Cause<unknown>> = new WeakMap()

const join = (ticket: Ticket<unknown>, group: Tickets): void => {
  ticket.group?.delete(ticket)
  ticket.group = group.add(ticket)
}

const warnWhenBlocking = (core: Core<unknown, unknown>, fiber: AnyFiber): Tickets => {
  const orphans: Tickets = new Set()
  const run = Effect.runForkWith(fiber.context)
  const stop = core.watch({
    changed() {
      const { config, tally, waiters } = core
      const needed = config.checkpoints === "rationed" ? tally.open : tally.count
      const blocking = waiters > 0 && orphans.size >= Math.max(needed, 1)
      if (!blocking && orphans.size > 0) return
      stop()
      orphansOf.delete(core)
      if (!blocking) return
      warned.add(core)
      const [first] = orphans
      run(
        Effect.logWarning(
          `${config.title}: a wait is blocked by checkpoints whose fibers have ended, such as ${quote(first!.label)}. ` +
            "Wrap each worker in Effect.scoped, or use fork or track."
        )
      )
    }
  })
  orphansOf.set(core, orphans)
  return orphans
}

const orphan = (ticket: Ticket<unknown>, fiber: AnyFiber): void => {
  const { core } = ticket
  if (ticket.custody !== "bound" || isCycle(core.config) || warned.has(core)) return
  join(ticket, orphansOf.get(core) ?? warnWhenBlocking(core, fiber))
  core.notify()
}

/** Settles a ticket for its scope or its fiber, unless `use` takes it over first. */
const release = (
  ticket: Ticket<unknown>,
  cause: Cause.Cause<unknown> | undefined,
  fiber: AnyFiber
): Effect.Effect<unknown> => {
  const { context } = fiber
  if (ticket.custody === "promised") {
    // A fiber forked for `use` gets its first step. If it never takes it, the work is neither done nor coming.
    fiber.currentDispatcher.scheduleTask(() => {
      if (ticket.custody !== "promised") return
      ticket.settle(cause ?? defect("The scope closed before use(effect) started. Use reserve instead."), context)
    }, 0)
  }
  const step = ticket.custody === "bound" && ticket.settle(cause, context)
  if (typeof step !== "object") return Effect.void
  // A finalizer cannot fail with the store's error.
  return Effect.flatMap(
    Effect.orElseSucceed(step, () => false),
    (counted) =>
      counted
        ? Effect.void
        : Effect.logWarning(`${ticket.core.config.title}: the store may not have counted ${quote(ticket.label)}.`)
  )
}

/** Fails the ticket if the fiber fails. */
export const bindToFiber = (ticket: Ticket<unknown>, fiber: AnyFiber): void => {
  let taken = takenBy.get(fiber)
  if (taken === undefined) {
    const tickets: Tickets = (taken = new Set())
    takenBy.set(fiber, tickets)
    fiber.addObserver((exit) => {
      for (const open of tickets) {
        if (exit._tag === "Failure") void release(open, exit.cause, fiber)
        else orphan(open, fiber)
      }
    })
  }
  ticket.custody = "bound"
  join(ticket, taken)
}

export const bindToScope = (ticket: Ticket<unknown>, scope: Scope.Scope): Effect.Effect<void> =>
  Scope.addFinalizerExit(scope, (exit) =>
    Effect.withFiber((fiber) =>
      release(ticket, exit._tag === "Failure" ? exit.cause : interruptedScopes.get(scope), fiber)
    )
  )
