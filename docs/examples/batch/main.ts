// Shares a folder's files out to three workers, which print their hashes. Run: npm run example:batch [folder]
// With REDIS_URL set, the workers are processes. Without it, everything runs in this one.
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect, FileSystem, Layer } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { fork } from "node:child_process"
import { join, resolve } from "node:path"
import { enqueue, inMemory, onRedis, work } from "./jobs.ts"

const url = process.env.REDIS_URL
const batch = crypto.randomUUID()
const [argument] = process.argv.slice(2)
const folder =
  argument === undefined ? join(import.meta.dirname, "../../../src") : resolve(process.env.INIT_CWD ?? "", argument)

const workerProcess = Effect.acquireRelease(
  Effect.sync(() => fork(join(import.meta.dirname, "worker.ts"), [batch])),
  (child) => Effect.sync(() => child.kill())
)

const coordinate = Effect.gen(function* () {
  const entries = yield* (yield* FileSystem.FileSystem).readDirectoryEntries(folder)
  const files = entries.filter(({ type }) => type !== "Directory").map(({ name }) => join(folder, name))

  const round = yield* (yield* Distributed.poolBarrier(`hashes ${batch}`, files.length)).activate
  for (const file of files) {
    // A lease covers a job from its claim. A plain list loses one whose worker dies just before that.
    const token = yield* Distributed.token(yield* round.reserve({ label: file }), { claimWithin: "10 minutes" })
    yield* enqueue({ file, token })
  }
  for (let i = 0; i < 3; i++) yield* url ? workerProcess : Effect.forkChild(work)

  yield* round.wait
  yield* Console.log(`Hashed ${files.length} files ${url ? "on Redis" : "in memory"}`)
})

const Services = Layer.merge(url ? onRedis(url, batch) : inMemory, NodeFileSystem.layer)

coordinate.pipe(Effect.scoped, Effect.provide(Services), NodeRuntime.runMain)
