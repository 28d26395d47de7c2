import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { Effect, Layer, Logger } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { spawn } from "node:child_process"
import { randomInt, randomUUID } from "node:crypto"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { createClient } from "redis"
import { findRedis } from "./redisBinary.ts"

const running = new Set<() => void>()
process.on("exit", () => running.forEach((kill) => kill()))

let binary: ReturnType<typeof findRedis> | undefined

const launch = async (port: number, folder: string, settings: Array<string>) => {
  const { command, env } = (binary ??= findRedis())
  const args = ["--bind", "127.0.0.1", "--port", String(port), "--dir", folder, "--save", "", ...settings]
  const child = spawn(command, args, { env: { ...process.env, ...env } })
  const kill = () => child.kill("SIGKILL")
  running.add(kill)
  const exited = once(child, "exit").then(() => void running.delete(kill))
  let log = ""
  await new Promise((resolve, reject) => {
    child.stdout.on("data", (chunk) => /Ready to accept/.test((log += chunk)) && resolve(undefined))
    exited.then(() => reject(new Error(log)), reject)
  })
  return () => (kill(), exited)
}

/** A real server on loopback. Its port, and the cluster port above that, lie below the ephemeral range. */
export const startRedis = async (settings: Array<string> = []) => {
  const folder = mkdtempSync(join(tmpdir(), "effect-barriers-redis-"))
  let port, kill
  while (kill === undefined) {
    port = randomInt(10_000, 20_000)
    kill = await launch(port, folder, settings).catch((error) => {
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
    restart: async () => {
      await kill()
      kill = await launch(port, folder, settings)
    },
    stop: async () => {
      client.destroy()
      await kill()
      rmSync(folder, { recursive: true, force: true })
    }
  }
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
