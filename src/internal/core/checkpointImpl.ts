import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Equal from "effect/Equal"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Hash from "effect/Hash"
import type { Checkpoint, InProcess } from "../../Checkpoint.ts"
import { describeFailure } from "../failureText.ts"
import { checkEffect } from "../input.ts"
import type { Verdict } from "../rules/rules.ts"
import { quote } from "../text.ts"
import { stamp } from "./age.ts"
import { type AnyFiber, onFiber } from "./currentFiber.ts"
import { after, type SyncOrEffect, finishing } from "./syncOrEffect.ts"
import type { Handle } from "./handle.ts"
import { findUnder, firstOpen, enclosingCheckpoint, nest, runUnder } from "./nesting.ts"
import type { Nesting, OpenCheckpoint } from "./openCheckpoints.ts"
import { markClosed, markHandedOff, markIssued, markUseBegun, markUseCalled, type Status } from "./status.ts"
import { isNews, warn } from "./warnings.ts"

type AnyCause = Cause.Cause<unknown>

/** Leaves the checkpoint to another thread or process. */
export const handOff = <E>(self: CheckpointImpl<E>): void => {
  self.unbind()
  markHandedOff(self)
  const { config } = self.handle
  const fix = "hand it off inside: use(Effect.flatMap(token(checkpoint), enqueue)), or the same with Threads.share"
  const what = `after it was handed off, so it checks in when this effect ends. To leave it open for its receiver, ${fix}`
  self.handle.warnOfLateUse ??= (label) => warn(config, `use was called on ${quote(label)} ${what}.`)
}

const settling = <E>(self: CheckpointImpl<E>, cause: AnyCause | undefined): Effect.Effect<boolean, E> =>
  Effect.withFiber((fiber) => {
    if (cause !== undefined && self.status !== "closed") self.nestUnder(fiber)
    return after(self.settle(cause), Effect.succeed)
  })

const fail = <E>(
  self: CheckpointImpl<E>,
  cause: AnyCause,
  context: Context.Context<never>
): SyncOrEffect<boolean, E> => {
  const { handle, label, nesting, status } = self
  const { backend, config } = handle
  // Stopped work is the fork that the primitive interrupted, and whatever runs under it until it has ended.
  const under = findUnder(backend, nesting, ({ checkpoint }) => checkpoint.status === "stopped")
  const stoppedBy = status === "stopped" ? config : under?.backend.config
  self.close()
  if (stoppedBy === undefined || !Cause.hasInterruptsOnly(cause)) {
    handle.observers?.forEach((observer) => observer.checkpointFailed?.())
  }
  const log = (): void => {
    if (!isNews(backend, cause)) return
    const text = `work failed after it was stopped or its outcome was decided:${describeFailure({ label, cause })}`
    Effect.runForkWith(context)(warn(config, text))
  }
  if (stoppedBy === undefined) return backend.settle(self, cause, config.onFailure === "ignore" ? undefined : log)
  log()
  // Unless it is excused, the failure is sent, so that a stop that never reached the store cannot become a success.
  const isExcused = stoppedBy.rules.excusesStopped?.(stoppedBy) && Cause.hasInterrupts(cause)
  return backend.settle(self, isExcused ? undefined : cause)
}

/** A `Checkpoint` on any back end. Its members are getters, so they work detached and cost no memory until used. */
export class CheckpointImpl<E> implements Checkpoint<E>, OpenCheckpoint {
  previous: OpenCheckpoint | undefined
  next: OpenCheckpoint | undefined
  readonly status: Status = "closed"
  epoch = 0
  fiber: AnyFiber | undefined
  nesting: Nesting | undefined
  /** The set that has it while it is bound. */
  boundIn: Set<CheckpointImpl<E>> | undefined
  readonly handle: Handle<unknown, E>
  readonly label: string | undefined
  readonly since: number

  constructor(handle: Handle<unknown, E>, label: string | undefined, taker: AnyFiber) {
    this.handle = handle
    this.label = label
    this.since = stamp(taker.getRef(Clock.Clock))
    this.nestUnder(taker)
  }

  nestUnder(fiber: AnyFiber): void {
    if (this.handle.nests) nest(this, this.handle.backend, fiber)
  }

  issue(): SyncOrEffect<Verdict, E> {
    const { backend } = this.handle
    const answer = backend.issue(this, enclosingCheckpoint(backend, this.nesting?.outer))
    // Open before a store has answered, so that an interruption from here on settles it, after the issue.
    if (answer === "ok" || typeof answer === "object") this.open(this.epoch)
    if (typeof answer !== "object") return answer
    return Effect.onExitPrimitive(answer, (exit) => {
      if (exit._tag === "Success" ? exit.value !== "ok" : !Cause.hasInterrupts(exit.cause)) this.close()
      return undefined
    })
  }

  open(epoch: number): this {
    this.epoch = epoch
    markIssued(this)
    this.handle.checkpoints.append(this)
    return this
  }

  close(): void {
    const { checkpoints } = this.handle
    this.unbind()
    markClosed(this)
    if (this.fiber !== undefined) checkpoints.forks--
    // Work that lives on under a settled checkpoint must not keep all those before it.
    if (this.nesting !== undefined) this.nesting.outer = firstOpen(this.nesting.outer)
    this.fiber = undefined
    this.nesting = undefined
    checkpoints.remove(this)
  }

  /** Takes it from its scope and from the fiber that took it. */
  unbind(): void {
    this.boundIn?.delete(this)
    this.boundIn = undefined
  }

  /** `context` is the work's, for its logger. */
  settle(cause: AnyCause | undefined, context?: Context.Context<never>): SyncOrEffect<boolean, E> {
    if (this.status === "closed") return false
    if (cause) return fail(this, cause, context ?? (this.fiber ?? Fiber.getCurrent())?.context ?? Context.empty())
    this.close()
    return this.handle.backend.settle(this, undefined)
  }

  settleFrom(exit: Exit.Exit<unknown, unknown>): Effect.Effect<void, E> | undefined {
    if (exit._tag === "Failure") return finishing(this.settle(exit.cause))
    return this.status === "handedOff" ? undefined : finishing(this.settle(undefined))
  }

  /** The work as it runs under this checkpoint. `isFork`: its fiber ends with it. */
  run<A, E2, R>(work: Effect.Effect<A, E2, R>, isFork: boolean): Effect.Effect<A, E | E2, R> {
    const nested = this.nesting === undefined ? work : runUnder(this.nesting, work)
    return this.handle.backend.remote?.guard(this, nested, isFork) ?? nested
  }

  get checkIn(): Effect.Effect<boolean, E> {
    return settling(this, undefined)
  }

  get checkInUnsafe(): InProcess<E, () => boolean> {
    return this.handle.unsafe(() => this.settle(undefined) === true)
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
      markUseCalled(this)
      return Effect.onExitPrimitive(
        onFiber((fiber) => {
          const { handle, label, status } = this
          this.unbind()
          markUseBegun(this)
          if (status !== "closed") this.nestUnder(fiber)
          const work = this.run(effect, false)
          return status === "handedOff" ? Effect.andThen(handle.warnOfLateUse!(label), work) : work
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
