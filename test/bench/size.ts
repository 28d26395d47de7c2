import { build } from "esbuild"
import { gzipSync } from "node:zlib"

/** A program that already forks, logs, traces, times out and has a scope and a layer. */
const program = `
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
Effect.runFork(Effect.forkChild(Effect.log("hello")).pipe(Effect.timeout(1), Effect.withSpan("main"), Effect.scoped, Effect.provide(Layer.empty)))
`

const sizeOf = async (contents, external: Array<string> = []) => {
  const { outputFiles } = await build({
    stdin: { contents, resolveDir: import.meta.dirname },
    conditions: ["effect-barriers-source"],
    bundle: true,
    minify: true,
    format: "esm",
    write: false,
    external
  })
  return gzipSync(outputFiles[0].contents, { level: 9 }).length
}

const bundle = async () => {
  console.log("bytes, minified and gzipped: its own code, then what it adds to a small Effect program")
  for (const name of [
    "CountdownLatch",
    "WaitGroup",
    "CountdownEvent",
    "ShutdownBarrier",
    "Barrier",
    "PoolBarrier",
    "Phaser",
    "TaskGroup"
  ]) {
    const use = `import { make } from "effect-barriers/${name}"; console.log(make)`
    const sizes = [await sizeOf(use, ["effect"]), (await sizeOf(program + use)) - (await sizeOf(program))]
    console.log(`  ${name.padEnd(36)}${sizes.map((size) => String(size).padStart(9)).join("")}`)
  }
}

export const benchmarks = { bundle }
