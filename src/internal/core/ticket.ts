import * as Cause from "effect/Cause"
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Equal from "effect/Equal"
import type * as Exit from "effect/Exit"
import * as Hash from "effect/Hash"
import type { Checkpoint, InProcess } from "../../Checkpoint.ts"
import { stamp } from "./age.ts"
import type { Core } from "./core.ts"
import { after, type AnyFiber, finishing, type Step } from "./step.ts"

/**
 * - `"closed"`: not issued yet, or settled.
 * - `"free"`: whoever has it settles it.
 * - `"bound"`: its scope settles it, or the failure of the fiber that took it.
 * - `"promised"`: bound, and `use` was called but its effect has not started.
 * - `"handedOff"`: another thread or process was given it, so the success of a `use` around that settles nothing.
 * - `"dismissed"`: the primitive has interrupted its fiber.
 */
type Custody = "closed" | "free" | "bound" | "promised" | "handedOff" | "dismissed"

const settling = <E>(ticket: Ticket<E>, cause: Cause.Cause<unknown> | undefined): Effect.Effect<boolean, E> =>
  Effect.suspend(() => after(ticket.settle(cause), Effect.succeed))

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
    this.fiber = undefined
    this.core.tickets.remove(this)
  }

  /** Takes it from its scope and from the fiber that took it. */
  unbind(custody: Custody): void {
    this.group?.delete(this)
    this.group = undefined
    if (this.custody !== "closed") this.custody = custody
  }

  settle(cause: Cause.Cause<unknown> | undefined): Step<boolean, E> {
    if (this.custody === "closed") return false
    if (cause !== undefined) {
      if (this.core.isDismissal(cause)) cause = undefined
      else this.core.observers?.forEach((observer) => observer.checkpointFailed?.())
    }
    this.close()
    return this.core.settle(this, cause)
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
      // A forked effect starts later. The scope must not check in during that gap.
      if (this.custody === "bound") this.custody = "promised"
      return Effect.onExitPrimitive(
        Effect.suspend(() => {
          this.unbind("free")
          return this.core.guard(this, effect)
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
