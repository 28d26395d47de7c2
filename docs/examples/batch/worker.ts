// A worker. As a process, it could run on any machine that can reach the store, the queue and the files.
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect, FileSystem } from "effect"
import { createHash } from "node:crypto"
import { openQueue, Services } from "./services.ts"

const hash = Effect.fnUntraced(function* (file: string) {
  const bytes = yield* (yield* FileSystem.FileSystem).readFile(file)
  yield* Console.log(`${createHash("sha256").update(bytes).digest("hex")}  ${JSON.stringify(file)}`)
})

/** Hashes files until the scope closes. */
export const startWorker = Effect.fnUntraced(function* (queueName: string) {
  const queue = yield* openQueue(queueName)
  yield* queue.consume(({ key }) => Effect.timeout(hash(key), "1 minute"))
})

if (import.meta.main) {
  startWorker(process.argv[2]!).pipe(
    Effect.andThen(Effect.never),
    Effect.scoped,
    Effect.provide([Services, NodeFileSystem.layer]),
    NodeRuntime.runMain
  )
}
