// Hashes and gzips every file in a folder on a pool of four fibers, and writes nothing. Run: npm start [folder]
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as NodeStream from "@effect/platform-node/NodeStream"
import { Console, Effect, Fiber, FileSystem, type PlatformError, Queue, Stream } from "effect"
import { type Checkpoint, PoolBarrier } from "effect-barriers"
import { createHash } from "node:crypto"
import { join, resolve } from "node:path"
import { createGzip } from "node:zlib"
import { showProgress } from "./progress.ts"

interface Summary {
  readonly digest: string
  readonly bytes: number
  readonly gzipped: number
}

// A subfolder that cannot be listed stays in the list, so that it fails as one piece of work and the rest goes on.
const listFiles = (folder: string): Effect.Effect<Array<string>, PlatformError.PlatformError, FileSystem.FileSystem> =>
  Effect.gen(function* () {
    const fs = yield* FileSystem.FileSystem
    const entries = yield* fs.readDirectoryEntries(folder)
    const lists = yield* Effect.forEach(entries, ({ name, type }) => {
      const path = join(folder, name)
      return type === "Directory" ? Effect.orElseSucceed(listFiles(path), () => [path]) : Effect.succeed([path])
    })
    return lists.flat().sort()
  })

/** Yields one summary for a regular file, and none for anything else. */
const summarize = Effect.fnUntraced(function* (path: string) {
  const fs = yield* FileSystem.FileSystem
  const { type } = yield* fs.stat(path)
  // A folder is in the list only if it could not be read. This fails with the reason.
  if (type === "Directory") yield* fs.access(path, { readable: true })
  // Links to folders could loop, and pipes and devices may never end.
  if (type !== "File") return []

  const hash = createHash("sha256")
  let bytes = 0
  const gzipped = yield* fs.stream(path).pipe(
    Stream.tap((chunk) =>
      Effect.sync(() => {
        hash.update(chunk)
        bytes += chunk.length
      })
    ),
    NodeStream.pipeThroughSimple(() => createGzip()),
    Stream.runFold(
      () => 0,
      (sum, chunk) => sum + chunk.length
    )
  )
  return [{ digest: hash.digest("hex"), bytes, gzipped }]
})

const report = (summaries: ReadonlyArray<Summary>): string => {
  const sum = (field: "bytes" | "gzipped"): number => summaries.reduce((total, summary) => total + summary[field], 0)
  const digests = summaries.map(({ digest }) => digest).sort()
  const digest = createHash("sha256").update(digests.join("")).digest("hex")
  return `${summaries.length} files, ${sum("bytes")} bytes, ${sum("gzipped")} gzipped\nsha256 of their digests: ${digest}`
}

const hashAll = Effect.fnUntraced(function* (files: ReadonlyArray<string>) {
  const jobs = yield* Queue.unbounded<{ readonly file: string; readonly checkpoint: Checkpoint.Checkpoint }>()
  const summaries: Array<Summary> = []

  // The checkpoint records a failure, so the worker can go on to its next job.
  const worker = Effect.gen(function* () {
    const { checkpoint, file } = yield* Queue.take(jobs)
    const work = Effect.map(summarize(file), (found) => summaries.push(...found))
    yield* Effect.exit(checkpoint.use(work))
  }).pipe(Effect.forever)
  // The pool starts before the round, so that it stops after the round has closed.
  yield* Effect.replicateEffect(Effect.forkScoped(worker), 4)

  const barrier = yield* PoolBarrier.make(files.length, { name: "files" })
  const round = yield* barrier.activate
  const progress = yield* Effect.forkScoped(showProgress(round, files.length))
  for (const file of files) {
    const checkpoint = yield* round.reserve({ label: file })
    yield* Queue.offer(jobs, { file, checkpoint })
  }

  // The report comes before any failure, which the last line passes on.
  const outcome = yield* Effect.exit(round.wait)
  yield* Fiber.join(progress)
  yield* Console.log(report(summaries))
  yield* outcome
}, Effect.scoped)

const failWith = Effect.fnUntraced(function* (message: string) {
  yield* Console.error(message)
  process.exitCode = 1
})

// npm runs scripts in the project's folder, and says where the user was in INIT_CWD.
const [argument] = process.argv.slice(2)
const folder =
  argument === undefined ? join(import.meta.dirname, "../../src") : resolve(process.env.INIT_CWD ?? "", argument)

listFiles(folder).pipe(
  Effect.flatMap(hashAll),
  Effect.catchTags({
    PlatformError: ({ reason }) => failWith(`Cannot read the folder ${JSON.stringify(folder)}: ${reason._tag}`),
    WaitError: (error) => failWith(String(error))
  }),
  Effect.provide(NodeFileSystem.layer),
  NodeRuntime.runMain
)
