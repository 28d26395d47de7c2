// Crawls a module's imports, one level for each phase. Run: npm run example:phaser [file]
//
// A worker joins for each module that is found and leaves when it has read it. No level starts before the one above it
// has ended, so every module is found at its shortest distance, however long each read takes.
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect, FileSystem } from "effect"
import { Phaser } from "effect-barriers"
import { dirname, join, relative, resolve } from "node:path"

const relativeImportsIn = (source: string): Array<string> => source.match(/(?<=from ")\.[^"]+(?=")/g) ?? []

const crawl = Effect.fnUntraced(function* (entry: string) {
  const fs = yield* FileSystem.FileSystem
  const scope = yield* Effect.scope
  const seen = new Set<string>()
  let found: Array<string> = []
  const levels: Array<Array<string>> = []

  // The action runs between phases, when no worker can add to what was found.
  const endLevel = Effect.sync(() => {
    levels.push(found.sort())
    found = []
  })
  const phaser = yield* Phaser.make({ name: "crawl", action: endLevel })

  const visit = (file: string): Effect.Effect<unknown> => {
    if (seen.has(file)) return Effect.void
    seen.add(file)
    found.push(relative(dirname(entry), file))
    const worker = Effect.fnUntraced(function* (party: Phaser.Party) {
      // The worker joined during the phase in which its file was found, and reads the file in the next.
      yield* party.wait
      const source = yield* fs.readFileString(file)
      for (const path of relativeImportsIn(source)) yield* visit(join(dirname(file), path))
    })
    // In the crawl's scope, so that a worker outlives the one that found it.
    return phaser.fork(worker, { label: file, scope })
  }

  const coordinator = yield* phaser.register({ label: "coordinator" })
  yield* visit(entry)
  // The crawl ends with a level in which nothing was found.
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
