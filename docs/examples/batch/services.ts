// Chooses the store and the queue. Both are in a SQLite file, unless DATABASE_URL names another file or PostgreSQL, or
// REDIS_URL a Redis. On Redis, QUEUE=bullmq replaces PersistedQueue.
import * as NodeRedis from "@effect/platform-node/NodeRedis"
import * as PgClient from "@effect/sql-pg/PgClient"
import * as SqliteClient from "@effect/sql-sqlite-node/SqliteClient"
import { Effect, Layer, Redacted } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import * as PersistedQueue from "effect/persistence/PersistedQueue"
import type { RedisError } from "effect/persistence/Redis"
import type { SqlClient } from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import * as OnPersistedQueue from "./persisted-queue.ts"

const url = process.env.DATABASE_URL ? undefined : process.env.REDIS_URL
const database = process.env.DATABASE_URL || "batch-example.db"
const isPostgres = /^postgres(ql)?:/.test(database)

export const where = url ? "on Redis" : isPostgres ? "on PostgreSQL" : "on SQLite"

// Short, so that a dead worker's job comes back while you watch.
const lease = { lease: "4 seconds" } as const
const locks = { lockExpiration: "4 seconds", lockRefreshInterval: "1 second", pollInterval: "200 millis" } as const

const Database: Layer.Layer<SqlClient, SqlError> = isPostgres
  ? PgClient.layer({ url: Redacted.make(database) })
  : SqliteClient.layer({ filename: database })

const Stores: Layer.Layer<
  Distributed.Store | PersistedQueue.PersistedQueueStore,
  Distributed.StoreError | RedisError | SqlError
> = url
  ? Layer.provideMerge(
      Layer.merge(Distributed.layerRedis(lease), OnPersistedQueue.layerStoreRedis(locks)),
      NodeRedis.layer({ url })
    )
  : Layer.provideMerge(Layer.merge(Distributed.layerSql(lease), PersistedQueue.layerStoreSql(locks)), Database)

export const Services = Layer.provideMerge(PersistedQueue.layer, Stores)

export const openQueue = Effect.fnUntraced(function* (name: string) {
  const retries = { attempts: 3, backoffMillis: 100 }
  if (process.env.QUEUE !== "bullmq") return yield* OnPersistedQueue.make(name, retries)
  const redis = yield* Effect.serviceOption(NodeRedis.NodeRedis)
  if (redis._tag === "None") return yield* Effect.die(new Error("QUEUE=bullmq needs REDIS_URL"))
  const OnBullMQ = yield* Effect.promise(() => import("./bullmq.ts"))
  return yield* OnBullMQ.make(name, { connection: redis.value.client }, retries)
})
