// Shares a folder's files out to three workers, which print their hashes. Run: npm run example:batch [folder]
// With REDIS_URL set, the workers are processes. Without it, everything runs in this one.
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect, FileSystem, Latch } from "effect"
import * as Batch from "effect-barriers/Batch"
import { fork } from "node:child_process"
import { join, resolve } from "node:path"
import { isShared, openQueue, Services, where } from "./services.ts"
import { startWorker } from "./worker.ts"

// A service would have one queue and one topic for all its batches. Here each run has its own.
const name = `hashes-${crypto.randomUUID()}`
const [argument] = process.argv.slice(2)
const folder =
  argument === undefined ? join(import.meta.dirname, "../../../src") : resolve(process.env.INIT_CWD ?? "", argument)

const workerProcess = Effect.acquireRelease(
  Effect.sync(() => fork(join(import.meta.dirname, "worker.ts"), [name])),
  (child) => Effect.sync(() => child.kill())
)

const program = Effect.gen(function* () {
  const entries = yield* (yield* FileSystem.FileSystem).readDirectoryEntries(folder)
  const files = entries.filter(({ type }) => type !== "Directory").map((entry) => join(folder, entry.name))

  const queue = yield* openQueue(name)
  const batch = yield* Batch.open(name, { topic: name, idleLimit: "10 minutes" })
  yield* queue.submit(batch, files)
  yield* batch.seal

  for (let i = 0; i < 3; i++) yield* isShared ? workerProcess : startWorker(name)

  const reported = yield* Latch.make()
  yield* Batch.onFinish(name, ({ succeeded, total }) =>
    Effect.andThen(Console.log(`Hashed ${succeeded} of ${total} files ${where}`), reported.open)
  )
  yield* reported.await
  // Fails with the name and the error of each file that could not be hashed.
  yield* batch.wait
})

program.pipe(Effect.scoped, Effect.provide([Services, NodeFileSystem.layer]), NodeRuntime.runMain)
