/** What the library logs because no wait will say it. */
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { Failure } from "../../Checkpoint.ts"
import type { StoreError } from "../../Errors.ts"
import { describeFailure } from "../failureText.ts"
import { type Config, isSameTally, type Tally } from "../rules/tally.ts"
import { quote } from "../text.ts"
import type { Core, Report } from "./core.ts"
import type { AnyFiber } from "./step.ts"

type AnyCore = Core<unknown, unknown>

export const warn = (core: AnyCore, text: string): Effect.Effect<void> =>
  Effect.logWarning(`${core.config.title}: ${text}`)

/** Unnamed primitives share a title, so a wait's error is known by who raised it. */
export const raisedBy: WeakMap<object, unknown> = new WeakMap()

/** Whether a cause says more than that the work was interrupted, or heard of the primitive's own outcome. */
export const isNews = (core: AnyCore, cause: Cause.Cause<unknown>): boolean =>
  cause.reasons.some((reason) => {
    if (Cause.isInterruptReason(reason)) return false
    const error = (Cause.isFailReason(reason) ? reason.error : reason.defect) as StoreError | undefined
    return error?._tag === "StoreError" ? error.primitive !== core.config.title : raisedBy.get(error!) !== core.identity
  })

export const warnOfLateFailure = (core: AnyCore, failure: Failure, context: Context.Context<never>): void =>
  void Effect.runForkWith(context)(
    warn(core, `work failed after it was stopped or its outcome was decided:${describeFailure(failure)}`)
  )

const stallMillis = 10_000

/** Whether someone has gone who may have been needed, and nobody else is at work. */
const looksDeserted = (tally: Tally, { kind }: Config): boolean => {
  if (tally.left === 0 && tally.failed === tally.cleared) return false
  if (kind === "Barrier") return tally.open <= tally.initial - tally.count
  // A shutdown barrier is meant to wait with nothing open, until its drain.
  return kind !== "Phaser" && tally.open === 0 && (kind !== "ShutdownBarrier" || tally.draining === 1)
}

const explainStall = ({ kind }: Config, { failures: [first], leaver }: Report): string => {
  if (kind === "Barrier") {
    return `${quote(leaver)} has left. If the crew is fixed, pass onLeave: "break", so that the wait fails.`
  }
  return first === undefined
    ? "a supervised worker exited without counting. Reserve a checkpoint for each worker, and share that."
    : "work has failed, and its worker may have had more to do. Reserve every checkpoint before the work starts, " +
        `or pass onFailure: "failFast".${describeFailure(first)}`
}

/** Warns once of a wait that is probably hung. It cannot fail the wait, since the rest may yet come from elsewhere. */
export class StallWarning {
  /** The latest waiter's context, for its clock and its logger. */
  context: Context.Context<never> | undefined
  #timer: AnyFiber | undefined
  #warnedIn: number | undefined

  /** Runs after every change, and whenever a waiter comes or goes. */
  check(core: AnyCore): void {
    const { config, tally } = core
    if (!looksDeserted(tally, config) || core.waiters === 0) {
      this.#timer?.interruptUnsafe()
      this.#timer = undefined
    } else if (this.#timer === undefined && this.context !== undefined && this.#warnedIn !== tally.epoch) {
      this.#timer = Effect.runForkWith(this.context)(this.#watch(core))
    }
  }

  #watch(core: AnyCore): Effect.Effect<unknown, unknown> {
    const before = { ...core.tally }
    const look = Effect.delay(
      Effect.suspend(() => Effect.zip(core.snapshot(1), core.report())),
      stallMillis
    )
    return Effect.flatMap(look, ([{ pending }, report]) => {
      if (pending.length > 0 || !isSameTally(before, report.tally)) return this.#watch(core)
      this.#warnedIn = before.epoch
      const blocked = `a wait has been blocked for 10 seconds, with ${before.count} remaining and no work under way`
      return warn(core, `${blocked}: ${explainStall(core.config, report)}`)
    })
  }
}
