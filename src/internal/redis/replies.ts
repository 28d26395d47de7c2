/** Checks what the script answers. Each decoder throws on anything else. */
import * as Duration from "effect/Duration"
import * as Schema from "effect/Schema"
import type { Pending } from "../../Checkpoint.ts"
import type { Report } from "../core.ts"
import { decodeFailure } from "../remoteFailure.ts"
import { type Tally, tallyFields } from "../tally.ts"

export interface StoredTally extends Tally {
  readonly endings: number
  readonly takeovers: number
}

const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0
const fields = [...tallyFields, "endings", "takeovers"]

const Count = Schema.declare(isCount)
const Label = Schema.optional(Schema.String)

// One check for the whole tally, because every reply has one.
const TallySchema = Schema.declare(
  (value): value is StoredTally =>
    typeof value === "object" &&
    value !== null &&
    fields.every((field) => isCount((value as Record<string, unknown>)[field]))
)

const Failure = Schema.Struct({
  label: Label,
  ending: Schema.Literals(["fail", "die", "interrupt"]),
  message: Schema.String
})

const ReportSchema = Schema.Struct({
  tally: TallySchema,
  reason: Schema.NullOr(Schema.String),
  failures: Schema.Array(Schema.Tuple([Count, Failure]))
})

export const toReport = ({ failures, reason, tally }: typeof ReportSchema.Type): Report => ({
  tally,
  reason: reason ?? undefined,
  failures: failures.map(([, failure]) => decodeFailure(failure))
})

const decoder = Schema.decodeUnknownSync

const Refusal = Schema.Struct({
  refusal: Schema.Literals(["Missing", "Corrupt", "UnsupportedFormat", "LeaseLost"]),
  detail: Schema.optional(Schema.String)
})
const Answer = Schema.Struct({
  behind: Schema.Boolean,
  tally: TallySchema,
  lease: Schema.String,
  results: Schema.Array(Schema.Unknown)
})

export type Refusal = typeof Refusal.Type
export type Answer = typeof Answer.Type

export const reply = decoder(Schema.Union([Answer, Refusal]))

const Meta = Schema.Struct({
  instance: Schema.String,
  kind: Schema.Literals(["Barrier", "CountdownEvent", "CountdownLatch", "PoolBarrier", "ShutdownBarrier", "WaitGroup"]),
  size: Count,
  checkpoints: Schema.Literals(["added", "counted", "rationed", "member"]),
  counting: Schema.Literals(["forgiving", "strict", "closing"]),
  onFailure: Schema.Literals(["collect", "failFast", "ignore"]),
  onInterrupt: Schema.Literals(["withdraw", "break"])
})
const Verdict = Schema.Literals(["ok", "zero", "cancelled", "ended", "excess", "saturated"])

export type Meta = typeof Meta.Type

export const meta = decoder(Meta)
export const verdict = decoder(Verdict)
export const yesOrNo = decoder(Schema.Boolean)
export const issued = decoder(Schema.Union([Verdict, Schema.Struct({ epoch: Count })]))
export const granted = decoder(Schema.NullOr(Schema.Struct({ epoch: Count, label: Label })))
export const entered = decoder(
  Schema.Union([Schema.Literal("released"), Schema.Struct({ ending: Count }), ReportSchema])
)
export const arrived = decoder(
  Schema.Union([Schema.Struct({ led: Count }), Schema.Struct({ ending: Count, generation: Count }), ReportSchema])
)
export const outcome = decoder(
  Schema.Union([Schema.Literals(["waiting", "released", "expired", "forgotten"]), ReportSchema])
)

const rawReport = decoder(ReportSchema)
const rawPending = decoder(Schema.Array(Schema.Struct({ label: Label, age: Count })))

export const report = (result: unknown): Report => toReport(rawReport(result))

export const pending = (result: unknown): ReadonlyArray<Pending> =>
  rawPending(result).map(({ age, label }) => ({ label, age: Duration.millis(age) }))
