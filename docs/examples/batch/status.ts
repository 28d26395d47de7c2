// Lists the batches in the store, or shows one. Run: npm run example:status -- [name] [--state waiting] [--idle 600]
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as NodeServices from "@effect/platform-node/NodeServices"
import { Cause, Console, Duration, Effect, Option, Stream } from "effect"
import type { Checkpoint } from "effect-barriers"
import * as Distributed from "effect-barriers/Distributed"
import { Argument, Command, Flag } from "effect/cli"
import { Services, where } from "./services.ts"

/** Names, keys and errors are other people's text, which must not move the cursor, reorder a line or start a new one. */
const safe = (text: string) =>
  text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu,
    (found) => `\\u${found.charCodeAt(0).toString(16).padStart(4, "0")}`
  )

/** Everything is printed through this. */
const table = (rows: ReadonlyArray<ReadonlyArray<string | number>>, indent = "") => {
  const cells = rows.map((row) => row.map((cell) => safe(String(cell))))
  const widths = cells.reduce(
    (most, row) => row.map((cell, i) => Math.max(cell.length, most[i] ?? 0)),
    [] as Array<number>
  )
  return cells
    .map(
      (row) =>
        indent +
        row
          .map((cell, i) => cell.padEnd(widths[i]!))
          .join("  ")
          .trimEnd()
    )
    .join("\n")
}

const overview = (batches: ReadonlyArray<Distributed.Inspection>) =>
  table([
    ["BATCH", "STATE", "TOTAL", "SUCCEEDED", "FAILED", "RUNNING", "QUEUED", "SEALED", "STEP"],
    ...batches.map(({ finishingStep, name, progress, state }) => {
      const { failed, queued, running, sealed, succeeded, total } = progress!
      return [name, state, total, succeeded, failed, running, queued, sealed ? "yes" : "no", finishingStep!]
    })
  ])

const failure = ({ cause, label }: Checkpoint.Failure) => {
  const error = Cause.squash(cause)
  return [label ?? "(the batch)", (error instanceof Error ? error.message : String(error)).split("\n")[0]!]
}

const show = Effect.fnUntraced(function* (name: string) {
  const batch = yield* Distributed.inspect(name)
  if (batch.kind !== "Batch") return yield* Effect.fail(new Error(`That is a ${batch.kind}, not a batch`))
  yield* Console.log(overview([batch]))
  const sections = {
    Running: batch.running!.map(({ age, key, process }) => [
      key,
      process,
      `for ${Math.round(Duration.toSeconds(age))} s`
    ]),
    "Failing, to be tried again": batch.errors!.map(failure),
    Failed: batch.failures.map(failure)
  }
  for (const [title, rows] of Object.entries(sections)) {
    if (rows.length > 0)
      yield* Console.log(`\n${title}${rows.length < 100 ? "" : " (100 shown)"}\n${table(rows, "  ")}`)
  }
})

const list = Effect.fnUntraced(function* (options: Distributed.ListOptions) {
  const batches = yield* Stream.runCollect(Distributed.list({ ...options, kind: "Batch" }))
  batches.sort((a, b) => a.name.localeCompare(b.name))
  yield* Console.log(batches.length > 0 ? overview(batches) : `No batches ${where}`)
})

const status = Command.make(
  "status",
  {
    name: Argument.String("name").pipe(
      Argument.withDescription("Show this batch's running and failing jobs"),
      Argument.optional
    ),
    state: Flag.Literals("state", ["waiting", "released", "failed", "cancelled"]).pipe(
      Flag.withDescription("List only batches in this state"),
      Flag.optional
    ),
    idle: Flag.Int("idle").pipe(
      Flag.withDescription("List only batches unchanged for this many seconds"),
      Flag.withDefault(0)
    )
  },
  ({ idle, name, state }) =>
    (Option.isSome(name)
      ? show(name.value)
      : list({ state: Option.getOrUndefined(state), idleFor: Duration.seconds(idle) })
    ).pipe(
      Effect.provide(Services),
      Effect.catch((error) => {
        process.exitCode = 1
        return Console.error(safe(error.message || String(error.cause)))
      })
    )
).pipe(Command.withDescription("Lists batches with their progress. Set DATABASE_URL or REDIS_URL to choose the store."))

Command.run(status, { version: "1.0.0" }).pipe(Effect.provide(NodeServices.layer), NodeRuntime.runMain)
