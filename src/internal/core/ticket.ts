import * as Cause from "effect/Cause"
import type * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Equal from "effect/Equal"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Hash from "effect/Hash"
import type { Checkpoint, InProcess } from "../../Checkpoint.ts"
import { checkEffect } from "../input.ts"
import { quote } from "../text.ts"
import { stamp } from "./age.ts"
import type { Core } from "./core.ts"
import { firstOpen, type Frame, framesOf, nest } from "./nesting.ts"
import { after, type AnyFiber, finishing, onFiber, type Step } from "./step.ts"
import { isNews, warn, warnOfLateFailure } from "./warnings.ts"

/**
 * - `"closed"`: not issued yet, or settled.
 * - `"free"`: whoever has it settles it.
 * - `"bound"`: its scope settles it, or the failure of the fiber that took it.
 * - `"promised"`: bound, and `use` was called but its effect has not started.
 * - `"handedOff"`: another thread or process was given it, so the success of a `use` around that settles nothing.
 * - `"dismissed"`: the primitive has interrupted its fiber.
 * - `"spared"`: its work runs the drain that stops the others.
 */
type Custody = "closed" | "free" | "bound" | "promised" | "handedOff" | "dismissed" | "spared"

const settling = <E>(ticket: Ticket<E>, cause: Cause.Cause<unknown> | undefined): Effect.Effect<boolean, E> =>
  Effect.withFiber((fiber) => {
    if (cause !== undefined && ticket.custody !== "closed") nest(ticket, fiber)
    return after(ticket.settle(cause), Effect.succeed)
  })

const warnOfOrder = ({ core, label }: Ticket<unknown>): Effect.Effect<void> =>
  warn(
    core,
    `use was called on ${quote(label)} after it was handed off, so it checks in as soon as this effect ends. ` +
      "To leave it open for its receiver, hand it off inside: use(Effect.flatMap(token(checkpoint), enqueue)), " +
      "or the same with Threads.share."
  )

/** A `Checkpoint` on any back end. Its members are getters, so they work detached and cost no memory until used. */
export class Ticket<E> implements Checkpoint<E> {
  previous: Ticket<E> | undefined
  next: Ticket<E> | undefined
  custody: Custody = "closed"
  epoch = 0
  /** The fiber that `fork` started for it. */
  fiber: AnyFiber | undefined
  /** The set that holds it while it is bound. */
  group: Set<Ticket<E>> | undefined
  frame: Frame | undefined
  readonly core: Core<unknown, E>
  readonly label: string | undefined
  readonly since: number

  constructor(core: Core<unknown, E>, label: string | undefined, clock: Clock.Clock) {
    this.core = core
    this.label = label
    this.since = stamp(clock)
  }

  open(epoch: number): void {
    this.epoch = epoch
    this.custody = "free"
    this.core.tickets.append(this)
  }

  /** Forgets it without telling the back end. */
  close(): void {
    this.unbind("closed")
    if (this.fiber !== undefined) this.core.forkCount--
    // Work that lives on under a settled checkpoint must not keep all those before it.
    if (this.frame !== undefined) this.frame.outer = firstOpen(this.frame.outer)
    this.fiber = this.frame = undefined
    this.core.tickets.remove(this)
  }

  /** Takes it from its scope and from the fiber that took it. */
  unbind(custody: Custody): void {
    this.group?.delete(this)
    this.group = undefined
    if (this.custody !== "closed") this.custody = custody
  }

  /** `context` is the work's, for its logger. */
  settle(cause: Cause.Cause<unknown> | undefined, context?: Context.Context<never>): Step<boolean, E> {
    if (this.custody === "closed") return false
    if (cause !== undefined)
      return this.#fail(cause, context ?? (this.fiber ?? Fiber.getCurrent())?.context ?? Context.empty())
    this.close()
    return this.core.settle(this, undefined)
  }

  /** The fork that the primitive is stopping, if this is that fork or runs under it. */
  #stoppedFork(): Ticket<unknown> | undefined {
    if (this.custody === "dismissed") return this
    for (const { ticket } of framesOf(this.core, this.frame)) if (ticket.custody === "dismissed") return ticket
    return undefined
  }

  #fail(cause: Cause.Cause<unknown>, context: Context.Context<never>): Step<boolean, E> {
    const { core, label } = this
    const stopped = this.#stoppedFork()?.core.config
    this.close()
    if (stopped === undefined || !Cause.hasInterruptsOnly(cause)) {
      core.observers?.forEach((observer) => observer.checkpointFailed?.())
    }
    const log = isNews(core, cause) ? () => warnOfLateFailure(core, { label, cause }, context) : undefined
    if (stopped === undefined) return core.settle(this, cause, core.config.onFailure === "ignore" ? undefined : log)
    log?.()
    // A group that is used again reports this with the failure that stopped it. Anywhere else the outcome is final, and
    // sending the failure keeps a stop that never reached the store from becoming a success.
    const isExcused = stopped.counting === "forgiving" && stopped.onFailure === "failFast" && Cause.hasInterrupts(cause)
    return core.settle(this, isExcused ? undefined : cause)
  }

  settleFrom(exit: Exit.Exit<unknown, unknown>): Effect.Effect<void, E> | undefined {
    if (exit._tag === "Failure") return finishing(this.settle(exit.cause))
    return this.custody === "handedOff" ? undefined : finishing(this.settle(undefined))
  }

  get checkIn(): Effect.Effect<boolean, E> {
    return settling(this, undefined)
  }

  get checkInUnsafe(): InProcess<E, () => boolean> {
    return this.core.unsafe(() => this.settle(undefined) === true)
  }

  get fail(): Checkpoint<E>["fail"] {
    return (cause) =>
      Cause.isCause(cause)
        ? settling(this, cause)
        : Effect.die(new TypeError("Checkpoint.fail takes a Cause. Wrap an error with Cause.fail."))
  }

  get use(): Checkpoint<E>["use"] {
    return (effect) => {
      if (!Effect.isEffect(effect)) return Effect.sync(() => checkEffect("The work of use", effect))
      // A forked effect starts later. The scope must not check in during that gap.
      if (this.custody === "bound") this.custody = "promised"
      this.core.promised(this)
      return Effect.onExitPrimitive(
        onFiber((fiber) => {
          const { custody } = this
          this.unbind("free")
          if (custody !== "closed") nest(this, fiber)
          const guarded = this.core.guard(this, effect)
          return custody === "handedOff" ? Effect.andThen(warnOfOrder(this), guarded) : guarded
        }),
        (exit) => this.settleFrom(exit)
      )
    }
  }

  toJSON(): unknown {
    return { _id: "Checkpoint", label: this.label }
  }

  [Equal.symbol](that: unknown): boolean {
    return this === that
  }

  [Hash.symbol](): number {
    return Hash.random(this)
  }
}
