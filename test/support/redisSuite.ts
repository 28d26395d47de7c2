import { it } from "@effect/vitest"
import { Context, Effect, Layer } from "effect"
import { Redis } from "effect/persistence/Redis"
import * as Distributed from "effect-barriers/Distributed"
import { randomUUID } from "node:crypto"
import { afterAll, beforeAll, describe, inject } from "vitest"
import { eventually } from "./helpers.ts"
import { bundled, startScript } from "./processes.ts"
import { scopedProxy } from "./proxy.ts"
import { clientAt, startRedis, storeAt } from "./redis.ts"

/** The setup has said why, if this skips. */
export const describeWithRedis = describe.runIf(inject("hasRedis" as never))

/** A server for the tests of one suite. The object is filled in before they run. */
export const useRedis = (settings?) => {
  const server = {} as Awaited<ReturnType<typeof startRedis>>
  beforeAll(async () => void Object.assign(server, await startRedis(settings)))
  afterAll(() => server.stop())
  return server
}

export const openStore = (url, options?) =>
  Effect.map(Layer.build(storeAt(url, options)), Context.get(Distributed.Store))

/** Builds a store's layer, and yields the function that runs an effect on that store. */
export const using = (layer): Effect.Effect<(effect) => Effect.Effect<any, any>, any, any> =>
  Effect.map(Layer.build(Layer.fresh(layer)), (context) => (effect) => Effect.provideContext(effect, context) as any)

type Send = (command: string, ...args: Array<string>) => Effect.Effect<any, any>

/** A store whose commands go through `wrap`, on their way to the client. */
export const wrappedStore = (client, options, wrap: (send: Send) => Send) =>
  Layer.effect(
    Redis,
    Redis.useSync((redis) => ({ ...redis, send: wrap(redis.send) }))
  ).pipe(Layer.provide(typeof client === "string" ? clientAt(client) : client), (redis) =>
    Layer.provide(Distributed.layerRedis(options), redis)
  )

/** What an operator sees of a primitive, without the ages and causes that differ between two looks. */
export const summaryOf = (name: string) =>
  Effect.map(Distributed.inspect(name), ({ failures, generation, pending, remaining, state }) => ({
    state,
    remaining,
    generation,
    pending: pending.map(({ label }) => label),
    failures: failures.map(({ label }) => label)
  }))

/** A test on the real clock. */
export const liveTest = (title: string, body: () => Generator<any, void, any>) =>
  it.live(title, () => Effect.gen(body) as Effect.Effect<void>)

/** A started script, as effects. */
export const asPeer = (peer: ReturnType<typeof startScript>) => ({
  signal: (signal) => Effect.sync(() => peer.child.kill(signal)),
  says: (pattern) => Effect.promise(() => peer.printed(pattern)),
  lines: Effect.map(
    Effect.promise(() => peer.exited),
    ({ code, stderr, stdout }) =>
      code === 0 ? stdout.split("\n").filter((line) => line && line !== "parked") : [stderr]
  )
})

/** Starts a job of `test/internal/redis/peer.ts` in a process of its own. */
export const startPeer = (job, url, options, name, input = "") =>
  asPeer(startScript(bundled("peer"), [job, url, JSON.stringify(options), name, input]))

/** Polls in real time. */
export const soon = (effect, test) => eventually(Effect.delay(effect, 10), test)

/** A test on the real clock, with a store of its own and a key prefix that no other test has. */
export const storeTests = (server) => (title, options, body) =>
  it.live(
    title,
    () =>
      Effect.gen(function* () {
        const settings = { prefix: randomUUID(), ...options }
        const proxy = yield* scopedProxy(server.port)
        const [proxied, direct] = [yield* openStore(proxy.url, settings), yield* openStore(server.url, settings)]
        const command = (...args) => Effect.promise(() => server.command(...args))
        const tools = {
          name: "test",
          proxy,
          settings,
          command,
          directly: Effect.provideService(Distributed.Store, direct),
          keys: command("KEYS", `${settings.prefix}:*`),
          peer: (job, input?, url = server.url) => startPeer(job, url, settings, "test", input)
        }
        yield* Effect.provideService(Effect.scoped(Effect.gen(() => body(tools))), Distributed.Store, proxied)
      }) as Effect.Effect<void>
  )
