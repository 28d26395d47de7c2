// Crawls a module's imports, one level for each phase. Run: npm run example:crawl [file]
//
// A worker joins for each module that is found and leaves when it has read it. No level starts before the one above it
// has ended, so every module is found at its shortest distance, however long each read takes.
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect, FileSystem } from "effect"
import { Phaser } from "effect-barriers"
import { dirname, join, relative, resolve } from "node:path"

const crawl = Effect.fnUntraced(function* (entry: string) {
  const fs = yield* FileSystem.FileSystem
  const scope = yield* Effect.scope
  const seen = new Set<string>()
  const found: Array<string> = []
  const levels: Array<Array<string>> = []

  // The action runs between phases, when no worker can add to what was found.
  const phaser = yield* Phaser.make({ name: "crawl", action: Effect.sync(() => levels.push(found.splice(0).sort())) })

  const visit = (file: string): Effect.Effect<unknown> => {
    if (seen.has(file)) return Effect.void
    seen.add(file)
    found.push(relative(dirname(entry), file))
    const worker = Effect.fnUntraced(function* (party: Phaser.Party) {
      // It joined during its finder's phase, and reads in the next.
      yield* party.wait
      const source = yield* fs.readFileString(file)
      for (const [, path] of source.matchAll(/from "(\.[^"]+)"/g)) yield* visit(join(dirname(file), path!))
    })
    // In the crawl's scope, so that a worker outlives the one that found it.
    return phaser.fork(worker, { label: file, scope })
  }

  const coordinator = yield* phaser.register({ label: "coordinator" })
  yield* visit(entry)
  while (levels.at(-1)?.length !== 0) yield* coordinator.wait
  return levels.slice(0, -1)
}, Effect.scoped)

const [argument] = process.argv.slice(2)
const entry =
  argument === undefined
    ? join(import.meta.dirname, "../../src/index.ts")
    : resolve(process.env.INIT_CWD ?? "", argument)

crawl(entry).pipe(
  Effect.flatMap(Effect.forEach((files, depth) => Console.log(`${depth}: ${files.join(" ")}`))),
  Effect.provide(NodeFileSystem.layer),
  NodeRuntime.runMain
)
