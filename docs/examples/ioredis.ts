// Effect's Redis service over ioredis, with or without Sentinel. Provide it to Distributed.layerRedis in place of
// NodeRedis.layer.
import { Effect, Layer, Schedule } from "effect"
import * as Redis from "effect/persistence/Redis"
import { Redis as Ioredis, type RedisOptions } from "ioredis"

const attempt = <A>(run: () => Promise<A>): Effect.Effect<A, Redis.RedisError> =>
  Effect.tryPromise({ try: run, catch: (cause) => new Redis.RedisError({ cause }) })

const recovery = {
  // Replaces a connection on which a command has had no answer for this many milliseconds.
  socketTimeout: 3000,
  // Replaces a connection whose server has become a replica.
  reconnectOnError: (error) => error.message.includes("READONLY"),
  // With Sentinel, moves to the new primary as soon as a sentinel announces it.
  failoverDetector: true
} satisfies RedisOptions

export const layerIoredis = (options: Omit<RedisOptions, "replyMapping">): Layer.Layer<Redis.Redis> =>
  Layer.effect(
    Redis.Redis,
    Effect.gen(function* () {
      // A failed command reports the error, and ioredis would print an error event that has no listener.
      const openClient = Effect.acquireRelease(
        Effect.sync(() => new Ioredis({ ...recovery, ...options }).on("error", () => {})),
        (client) => Effect.sync(() => client.disconnect())
      )
      const client = yield* openClient
      return yield* Redis.make({
        send: <A>(command: string, ...args: ReadonlyArray<string>) =>
          attempt(() => client.call(command, [...args]) as Promise<A>),
        subscribe: Effect.fnUntraced(function* (channel, onMessage) {
          const subscriber = yield* openClient
          subscriber.on("message", (_channel, message) => onMessage({ channel, message }))
          yield* attempt(() => subscriber.subscribe(channel))
          // socketTimeout notices silence only while a command awaits its answer.
          const ping = attempt(() => subscriber.ping())
          return Effect.asVoid(Effect.repeat(ping, Schedule.spaced("5 seconds")))
        }),
        connect: Effect.fail(new Redis.RedisError({ cause: new Error("This adapter has no reserved connections") }))
      })
    })
  )
