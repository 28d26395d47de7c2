import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { Effect, Layer, Logger } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { spawn } from "node:child_process"
import { randomInt, randomUUID } from "node:crypto"
import { once } from "node:events"
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { createClient } from "redis"
import { findRedis } from "./redisBinary.ts"

const running = new Set<() => void>()
process.on("exit", () => running.forEach((kill) => kill()))

let binary: ReturnType<typeof findRedis> | undefined

const launch = async (port: number, folder: string, firstArguments: Array<string>) => {
  const { command, env } = (binary ??= findRedis())
  const args = [...firstArguments, "--bind", "127.0.0.1", "--port", String(port), "--dir", folder]
  const child = spawn(command, args, { env: { ...process.env, ...env } })
  const kill = () => child.kill("SIGKILL")
  running.add(kill)
  const exited = once(child, "exit").then(() => void running.delete(kill))
  let log = ""
  await new Promise((resolve, reject) => {
    child.stdout.on("data", (chunk) => /Ready to accept|Sentinel ID is/.test((log += chunk)) && resolve(undefined))
    exited.then(() => reject(new Error(log)), reject)
  })
  return () => (kill(), exited)
}

/** Its port, and the cluster port above that, lie below the ephemeral range. */
const start = async (argumentsIn: (folder: string) => Array<string>) => {
  const folder = mkdtempSync(join(tmpdir(), "effect-barriers-redis-"))
  let port, kill
  while (kill === undefined) {
    port = randomInt(10_000, 20_000)
    kill = await launch(port, folder, argumentsIn(folder)).catch((error) => {
      if (!/Address already in use/.test(error.message)) throw error
    })
  }
  const url = `redis://127.0.0.1:${port}`
  const client = await createClient({ url, socket: { reconnectStrategy: 20 } })
    .on("error", () => {})
    .connect()
  return {
    port,
    url,
    command: (...args): Promise<any> => client.sendCommand(args.map(String)),
    kill: () => kill(),
    restart: async () => {
      await kill()
      kill = await launch(port, folder, argumentsIn(folder))
    },
    stop: async () => {
      client.destroy()
      await kill()
      rmSync(folder, { recursive: true, force: true })
    }
  }
}

/** A real server on loopback. */
export const startRedis = (settings: Array<string> = []) => start(() => ["--save", "", ...settings])

/** A real sentinel on loopback, which alone decides on a failover of the primary that it knows as `name`. */
export const scopedSentinel = (name: string, primaryPort: number) => {
  const argumentsIn = (folder: string) => {
    const file = join(folder, "sentinel.conf")
    writeFileSync(
      file,
      `sentinel monitor ${name} 127.0.0.1 ${primaryPort} 1\nsentinel down-after-milliseconds ${name} 1500\n`
    )
    return [file, "--sentinel"]
  }
  return Effect.acquireRelease(
    Effect.promise(() => start(argumentsIn)),
    (sentinel) => Effect.promise(sentinel.stop)
  )
}

export const scopedRedis = (settings?: Array<string>) =>
  Effect.acquireRelease(
    Effect.promise(() => startRedis(settings)),
    (server) => Effect.promise(server.stop)
  )

/** Reconnection warnings are dropped. */
export const clientAt = (url: string) =>
  Layer.provide(NodeRedis.layer({ url, socket: { reconnectStrategy: 20 } }), Logger.layer([]))

/** A store with connections of its own, as another process would have. */
export const storeAt = (url: string, options: Distributed.RedisOptions = {}) =>
  Distributed.layerRedis(options).pipe(Layer.provide(clientAt(url)), Layer.provide(Logger.layer([])), Layer.fresh)

export const uniqueName = (name = "test") => `${name} ${randomUUID()}`
