/** What the library logs because no wait will say it. */
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { Snapshot } from "../../Primitive.ts"
import type { Config } from "../rules/rules.ts"
import { isSameTally } from "../rules/tally.ts"
import type { AnyFiber } from "./currentFiber.ts"
import type { AnyBackend } from "./backend.ts"
import { raised } from "./outcome.ts"

export const warn = ({ title }: Config, text: string): Effect.Effect<void> => Effect.logWarning(`${title}: ${text}`)

/** Whether a cause says more than that the work was interrupted, or heard of the primitive's own outcome. */
export const isNews = ({ config, identity }: AnyBackend, cause: Cause.Cause<unknown>): boolean =>
  cause.reasons.some((reason) => {
    if (Cause.isInterruptReason(reason)) return false
    const error = (Cause.isFailReason(reason) ? reason.error : reason.defect) as StoreError | undefined
    return error?._tag === "StoreError" ? error.primitive !== config.title : raised.get(error!)?.by !== identity
  })

/** Warns once of a wait that is probably hung. It cannot fail the wait, since the rest may yet come from elsewhere. */
export class StallWarning {
  /** The latest waiter's context, for its clock and its logger. */
  context: Context.Context<never> | undefined
  isArmed = false
  readonly #backend: AnyBackend
  readonly #snapshot: Effect.Effect<Snapshot, unknown>
  #timer: AnyFiber | undefined
  #warnedIn: number | undefined

  constructor(backend: AnyBackend, snapshot: Effect.Effect<Snapshot, unknown>) {
    this.#backend = backend
    this.#snapshot = snapshot
  }

  check(): void {
    const { config, tally, waiters } = this.#backend
    const wasArmed = this.isArmed
    this.isArmed = waiters > 0 && this.#warnedIn !== tally.epoch && config.rules.stall?.isLikely(tally) === true
    if (this.isArmed && !wasArmed) this.#timer = this.context && Effect.runForkWith(this.context)(this.#watch())
    else if (wasArmed && !this.isArmed) this.#timer?.interruptUnsafe()
  }

  #watch(): Effect.Effect<unknown, unknown> {
    const { config } = this.#backend
    const before = { ...this.#backend.tally }
    const look = Effect.delay(Effect.zip(this.#snapshot, this.#backend.report()), 10_000)
    return Effect.flatMap(look, ([{ pending }, report]) => {
      if (pending.length > 0 || !isSameTally(before, report.tally)) return this.#watch()
      this.#warnedIn = before.epoch
      const blocked = `a wait has been blocked for 10 seconds, with ${before.count} remaining and no work under way`
      return warn(config, `${blocked}: ${config.rules.stall!.explain(report)}`)
    })
  }
}
