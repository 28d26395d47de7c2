// Shares a folder's files out to three worker processes, which print their hashes. Run: npm run example:batch [folder]
// Kill a worker or this producer while it runs, and the batch still finishes.
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect, FileSystem } from "effect"
import * as Batch from "effect-barriers/Batch"
import { spawn } from "node:child_process"
import { join, resolve } from "node:path"
import { openQueue, Services } from "./services.ts"

// A service would have one queue and one topic for all its batches. Here each run has its own.
const name = `hashes-${crypto.randomUUID()}`
const [argument] = process.argv.slice(2)
const folder =
  argument === undefined ? join(import.meta.dirname, "../../../src") : resolve(process.env.INIT_CWD ?? "", argument)
// Without a folder it is a demonstration, so each job is slowed down to leave you time.
const pauseMillis = process.env.PAUSE_MILLIS ?? (argument === undefined ? "3000" : "0")

/** A worker needs nothing of this process, and ends by itself. */
const startWorker = () =>
  spawn(process.execPath, [...process.execArgv, join(import.meta.dirname, "worker.ts"), name, pauseMillis], {
    stdio: "inherit"
  }).pid

const program = Effect.gen(function* () {
  const entries = yield* (yield* FileSystem.FileSystem).readDirectoryEntries(folder)
  const files = entries.filter(({ type }) => type !== "Directory").map((entry) => join(folder, entry.name))

  const queue = yield* openQueue(name)
  const batch = yield* Batch.open(name, { topic: name, idleLimit: "10 minutes" })
  yield* queue.submit(batch, files)
  yield* batch.seal

  const workers = [startWorker(), startWorker(), startWorker()]
  yield* Console.log(`Try kill -9 on the producer, ${process.pid}, or on one or two workers: ${workers.join(" ")}`)
  // Fails with the name and the error of each file that could not be hashed.
  yield* batch.wait
})

program.pipe(Effect.scoped, Effect.provide([Services, NodeFileSystem.layer]), NodeRuntime.runMain)
