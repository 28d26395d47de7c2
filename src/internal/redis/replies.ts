/** Checks what the script answers. Each decoder throws on anything else. */
import * as Duration from "effect/Duration"
import * as Schema from "effect/Schema"
import type { Pending } from "../../Checkpoint.ts"
import type { Report } from "../core/core.ts"
import { decodeFailure } from "../remoteFailure.ts"
import type { Verdict } from "../rules/changes.ts"
import { isCount, isStoredTally, readStoredTally, type StoredTally } from "./storedTally.ts"

const Count = Schema.declare(isCount)
const Label = Schema.optional(Schema.String)

const Failure = Schema.Struct({
  label: Label,
  ending: Schema.Literals(["fail", "die", "interrupt"]),
  message: Schema.String
})

const ReportSchema = Schema.Struct({
  tally: Schema.declare(isStoredTally),
  reason: Schema.NullOr(Schema.String),
  lost: Count,
  leaver: Schema.NullOr(Schema.Struct({ label: Label })),
  failures: Schema.Array(Schema.Tuple([Count, Failure]))
})

export const toReport = ({ failures, leaver, reason, tally }: typeof ReportSchema.Type): Report => ({
  tally: readStoredTally(tally, 0, leaver === null ? 0 : 1, 0),
  leaver: leaver?.label,
  reason: reason ?? undefined,
  failures: failures.map(([, failure]) => decodeFailure(failure))
})

const decoder = Schema.decodeUnknownSync

const Refusal = Schema.Struct({
  refusal: Schema.Literals(["Missing", "Corrupt", "UnsupportedFormat", "LeaseLost", "Denied", "Stale"]),
  detail: Schema.optional(Schema.String)
})

export type Refusal = typeof Refusal.Type

const refusal = decoder(Refusal)

// Replies and verdicts are checked by hand, because every change has them and a schema was a tenth of its cost.

export interface Answer {
  /** Whether there are expired leases that the call did not get to. */
  readonly behind: boolean
  readonly tally: StoredTally
  readonly lease: string
  /** `"lost"`: the store lacks a change that this handle knows of, and has applied nothing. */
  readonly results: ReadonlyArray<unknown> | "lost"
  /** The store's time, and how many requests have changed the state. */
  readonly now: number
  readonly version: number
}

export const reply = (json: Record<string, unknown>): Answer | Refusal => {
  const { behind, lease, more, results, tally } = json
  if (!isStoredTally(tally) || typeof lease !== "string" || !(Array.isArray(results) || results === "lost")) {
    return refusal(json)
  }
  const [now, version, kept, left, untold] = more as [number, number, number, number, number]
  return { behind: behind === true, tally: readStoredTally(tally, kept, left, untold), lease, results, now, version }
}

const oneOf =
  <A>(...allowed: ReadonlyArray<A>) =>
  (result: unknown): A => {
    if (allowed.includes(result as A)) return result as A
    throw new TypeError(`Unexpected result ${JSON.stringify(result)}`)
  }

export const verdict = oneOf<Verdict>("ok", "zero", "cancelled", "ended", "excess", "saturated")
export const yesOrNo = oneOf(true, false)
export const settled = oneOf<boolean | "late">(true, false, "late")
export const holders = decoder(Schema.Array(Schema.String))

/** The epoch, or the refusal. */
export const issued = (result: unknown): number | Verdict => (isCount(result) ? result : verdict(result))

const Meta = Schema.Struct({
  instance: Schema.String,
  kind: Schema.Literals(["Barrier", "CountdownEvent", "CountdownLatch", "PoolBarrier", "ShutdownBarrier", "WaitGroup"]),
  size: Count,
  checkpoints: Schema.Literals(["added", "counted", "rationed", "member"]),
  counting: Schema.Literals(["forgiving", "strict", "closing"]),
  onFailure: Schema.Literals(["collect", "failFast", "ignore"]),
  onInterrupt: Schema.Literals(["withdraw", "break"]),
  onLeave: Schema.optional(Schema.Literals(["continue", "break"]))
})

export type Meta = typeof Meta.Type

export const meta = decoder(Meta)
export const granted = decoder(Schema.NullOr(Schema.Struct({ epoch: Count, label: Label })))
export const entered = decoder(
  Schema.Union([Schema.Literals(["released", "lost"]), Schema.Struct({ ending: Count }), ReportSchema])
)
export const arrived = decoder(
  Schema.Union([
    Schema.Literal("lost"),
    Schema.Struct({ led: Count }),
    Schema.Struct({ ending: Count, generation: Count }),
    ReportSchema
  ])
)
const rawReport = decoder(ReportSchema)
const plainOutcome = oneOf<"waiting" | "released" | "expired" | "forgotten" | "lost">(
  "waiting",
  "released",
  "expired",
  "forgotten",
  "lost"
)

export const outcome = (result: unknown): Report | ReturnType<typeof plainOutcome> =>
  typeof result === "string" ? plainOutcome(result) : report(result)

const rawPending = decoder(Schema.Array(Schema.Struct({ label: Label, age: Count })))

export const report = (result: unknown): Report => toReport(rawReport(result))

export const isLost = (result: unknown): boolean => rawReport(result).lost === 1

export const pending = (result: unknown): ReadonlyArray<Pending> =>
  rawPending(result).map(({ age, label }) => ({ label, age: Duration.millis(age) }))
