// Compiled against the packed package, and never run. Each expected error is a misuse that must not compile.
import { Cause, Context, Effect, type Result, Schema, type Scope, Stream } from "effect"
import type { Cancelled, Checkpoint, StoreError, WaitError, WaitTimeout } from "effect-barriers"
import * as Batch from "effect-barriers/Batch"
import type { Store } from "effect-barriers/Distributed"

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false
declare const exactly: <Expected>() => <Actual>(
  value: Actual,
  ...mismatch: Same<Actual, Expected> extends true ? [] : [never]
) => void

class Database extends Context.Service<Database, { readonly url: string }>()("Database") {}
class BadChunk extends Schema.TaggedError<BadChunk>()("BadChunk", { line: Schema.Int }) {}
type Data = { readonly customer: string }
type Rows = { readonly rows: number }
type Listing<J> = Stream.Stream<J, StoreError>

declare const job: Batch.Job
declare const plain: Batch.Batch
declare const work: Effect.Effect<Rows, BadChunk | "timeout", Database>
type Attempt = Effect.Effect<Result.Result<Rows, Batch.Skipped>, BadChunk | "timeout" | StoreError, Database | Store>
const last = { lastAttempt: true }

// Every batch

exactly<Listing<Batch.ListedJob>>()(plain.jobs())
exactly<Listing<Batch.ListedJob<"open">>>()(plain.jobs({ state: "open" }))
exactly<Listing<Batch.ListedJob<"open" | "failed">>>()(plain.jobs({ state: ["open", "failed"] }))
declare const anyFilter: Batch.JobsOptions
exactly<Listing<Batch.ListedJob>>()(plain.jobs(anyFilter))
exactly<Listing<Batch.Change>>()(plain.changes)
exactly<Effect.Effect<boolean, StoreError, Store>>()(Batch.fail(job, Cause.fail("no")))
exactly<Attempt>()(
  Batch.run(job, work, {
    lastAttempt: (cause) => {
      exactly<Cause.Cause<BadChunk | "timeout">>()(cause)
      return true
    }
  })
)
declare const runOptions: Batch.RunOptions
declare const anyAttemptOptions: Batch.AttemptOptions
exactly<boolean>()(runOptions.lastAttempt)
exactly<Attempt>()(Batch.run(job, work, runOptions))
exactly<Attempt>()(Batch.transact(job, work, anyAttemptOptions))

// @ts-expect-error "queued" is no state of a job
void plain.jobs({ state: "queued" })
// @ts-expect-error a plain batch keeps no values
void Stream.map(plain.jobs({ state: "succeeded" }), ({ value }) => value)
// @ts-expect-error only a defined batch can be retried
void Effect.scoped(plain.openRetry)
// @ts-expect-error lastAttempt is asked synchronously
void Batch.run(job, work, { lastAttempt: () => Effect.succeed(true) })
// @ts-expect-error the function must take every error of the work
void Batch.run(job, work, { lastAttempt: (cause: Cause.Cause<BadChunk>) => Cause.hasDies(cause) })

// A definition

export const Imports = Batch.define({
  topic: "imports",
  data: Schema.Struct({ customer: Schema.String }),
  success: Schema.Struct({ rows: Schema.Int }),
  error: BadChunk
})
type Imported = Batch.DefinedBatch<Data, Rows, BadChunk>
declare const batch: Imported
type Succeeded = { readonly key: string; readonly state: "succeeded"; readonly value: Rows }
type Failed = { readonly key: string; readonly state: "failed"; readonly cause: Cause.Cause<BadChunk> }

exactly<Batch.DefinitionWithTopic<Data, Rows, BadChunk>>()(Imports)
exactly<Batch.Definition<Data, void, never>>()(Batch.define({ data: { customer: Schema.String } }))
exactly<Batch.Definition<void, void, never>>()(Batch.define())
exactly<Effect.Effect<Imported, StoreError, Store | Scope.Scope>>()(Imports.open("a", { data: { customer: "c1" } }))
void Imports.open("a", { create: false })
void Batch.define().open("a")
export const asPlain: Batch.Batch = batch

exactly<Data>()(batch.data)
exactly<Listing<Succeeded>>()(batch.jobs({ state: "succeeded" }))
exactly<Listing<Succeeded | Failed>>()(batch.jobs({ state: ["succeeded", "failed"] }))
const rows = Stream.map(batch.jobs(), (one) => (one.state === "succeeded" ? one.value.rows : 0))
exactly<Listing<number>>()(rows)
exactly<Effect.Effect<void, WaitError<BadChunk> | Cancelled | StoreError>>()(batch.wait)
exactly<Effect.Effect<void, WaitError<BadChunk> | Cancelled | WaitTimeout | StoreError>>()(batch.waitFor(1))
exactly<Effect.Effect<Imported, StoreError, Scope.Scope>>()(batch.openRetry)

exactly<Attempt>()(Imports.transact(job, () => work, last))
exactly<Attempt>()(
  Imports.run(
    { ...job, offset: 5 },
    (data, { offset }) => {
      exactly<Data>()(data)
      exactly<number>()(offset)
      return work
    },
    { lastAttempt: (cause) => cause.reasons.some((one) => one._tag === "Fail" && one.error !== "timeout") }
  )
)
exactly<Attempt>()(Batch.define().run(job, () => work, last))
void Batch.define({ success: Schema.Literals(["new", "known"]) }).run(job, () => Effect.succeed("new"), last)
exactly<Effect.Effect<void, StoreError, Database | Store | Scope.Scope>>()(
  Imports.onFinish((summary) => {
    exactly<Data>()(summary.data)
    exactly<Imported>()(summary.batch)
    exactly<ReadonlyArray<Checkpoint.Failure<BadChunk>>>()(summary.failures)
    exactly<string | undefined>()(summary.reason)
    return work
  })
)

declare const Encrypted: Schema.Codec<string, string, Database>
const Secrets = Batch.define({ data: Encrypted })
exactly<Batch.Definition<string, void, never, Database>>()(Secrets)

// @ts-expect-error a batch with a schema for data is created with data
void Imports.open("a")
// @ts-expect-error the same
void Imports.open("a", { create: true })
// @ts-expect-error the data has its schema's type
void Imports.open("a", { data: { customer: 1 } })
// @ts-expect-error with no schema there is no data
void Batch.define().open("a", { data: { customer: "c1" } })
// @ts-expect-error the topic is the definition's
void Imports.open("a", { data: { customer: "c1" }, topic: "other" })
// @ts-expect-error the value has its schema's type
void Imports.run(job, () => Effect.succeed({ rows: "many" }), last)
// @ts-expect-error a job that succeeds has a value
void Imports.transact(job, () => Effect.void, last)
// @ts-expect-error the work is a function of the data
void Imports.run(job, work, last)
// @ts-expect-error an attempt must say whether it is the last
void Imports.run(job, () => work, {})
// @ts-expect-error a finishing step needs a topic
void Batch.define({ success: Schema.Int }).onFinish(() => Effect.void)
// @ts-expect-error a job in any state need not have a value
void Stream.map(batch.jobs(), ({ value }) => value)
// @ts-expect-error a failed job has no value
void Stream.map(batch.jobs({ state: "failed" }), ({ value }) => value)
// @ts-expect-error the data never changes
batch.data = { customer: "c2" }
// @ts-expect-error a constructor is no schema
void Batch.define({ success: Number })
// @ts-expect-error a definition has no options of a batch
void Batch.define({ topic: "imports", idleLimit: "1 hour" })
// @ts-expect-error a schema's services must be provided
export const withoutDatabase: Effect.Effect<unknown, unknown, Store> = Secrets.run(job, () => Effect.void, last)
