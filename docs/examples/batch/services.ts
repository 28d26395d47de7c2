// Chooses the store and the queue. With REDIS_URL both are on Redis, and QUEUE=bullmq replaces PersistedQueue.
import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { Effect, Layer } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import * as PersistedQueue from "effect/persistence/PersistedQueue"
import * as OnPersistedQueue from "./persisted-queue.ts"

const url = process.env.REDIS_URL

/** Whether other processes can reach the store and the queue. */
export const isShared = Boolean(url)
export const where = url ? "on Redis" : "in memory"

const Stores = url
  ? Layer.provideMerge(
      Layer.merge(Distributed.layerRedis(), OnPersistedQueue.layerStoreRedis()),
      NodeRedis.layer({ url })
    )
  : Layer.merge(Distributed.layerMemory, PersistedQueue.layerStoreMemory)

export const Services = Layer.provideMerge(PersistedQueue.layer, Stores)

export const openQueue = Effect.fnUntraced(function* (name: string) {
  const retries = { attempts: 3, backoffMillis: 100 }
  if (process.env.QUEUE !== "bullmq") return yield* OnPersistedQueue.make(name, retries)
  const redis = yield* Effect.serviceOption(NodeRedis.NodeRedis)
  if (redis._tag === "None") return yield* Effect.die(new Error("QUEUE=bullmq needs REDIS_URL"))
  const OnBullMQ = yield* Effect.promise(() => import("./bullmq.ts"))
  return yield* OnBullMQ.make(name, { connection: redis.value.client }, retries)
})
