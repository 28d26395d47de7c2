import { Context, Effect, Layer } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { afterAll, beforeAll, describe, inject } from "vitest"
import { startRedis, storeAt } from "./redis.ts"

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
