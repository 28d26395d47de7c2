// Effect's Redis service over a Redis Cluster. Provide it to Distributed.layerRedis in place of NodeRedis.layer.
import { Effect, Layer } from "effect"
import * as Redis from "effect/persistence/Redis"
import { createCluster } from "redis"

const attempt = <A>(run: () => Promise<A>): Effect.Effect<A, Redis.RedisError> =>
  Effect.tryPromise({ try: run, catch: (cause) => new Redis.RedisError({ cause }) })

export const layerCluster = (urls: ReadonlyArray<string>): Layer.Layer<Redis.Redis, Redis.RedisError> =>
  Layer.effect(
    Redis.Redis,
    Effect.gen(function* () {
      // A failed command reports the error, and an error event with no listener would end the process.
      const cluster = yield* Effect.acquireRelease(
        attempt(() =>
          createCluster({ rootNodes: urls.map((url) => ({ url })) })
            .on("error", () => {})
            .connect()
        ),
        (connected) => Effect.sync(() => connected.destroy())
      )
      return yield* Redis.make({
        // A script's first key follows its text and its number of keys.
        send: <A>(command: string, ...args: ReadonlyArray<string>) =>
          attempt(() => cluster.sendCommand<A>(args[command.startsWith("EVAL") ? 2 : 0], false, [command, ...args])),
        subscribe: (channel, onMessage) => {
          const listener = (message: string): void => onMessage({ channel, message })
          return Effect.as(
            attempt(() => cluster.subscribe(channel, listener)),
            Effect.never
          )
        },
        connect: Effect.fail(new Redis.RedisError({ cause: new Error("This adapter has no reserved connections") }))
      })
    })
  )
