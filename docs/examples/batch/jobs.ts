// The work and the queue that the coordinator and its workers share.
import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { Console, Context, Effect, FileSystem, Layer, Option, Schema } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { Redis } from "effect/persistence/Redis"
import { createHash } from "node:crypto"

const Job = Schema.fromJsonString(Schema.Struct({ file: Schema.String, token: Schema.String }))

export class Jobs extends Context.Service<
  Jobs,
  { readonly push: (job: string) => Effect.Effect<unknown>; readonly pop: Effect.Effect<string | null> }
>()("Jobs") {}

export const enqueue = (job: typeof Job.Type): Effect.Effect<unknown, never, Jobs> =>
  Jobs.use((jobs) => jobs.push(Schema.encodeSync(Job)(job)))

const hash = Effect.fnUntraced(function* (file: string) {
  const bytes = yield* (yield* FileSystem.FileSystem).readFile(file)
  yield* Console.log(`${createHash("sha256").update(bytes).digest("hex")}  ${JSON.stringify(file)}`)
})

/** Takes jobs until the queue is empty. */
export const work = Effect.gen(function* () {
  const jobs = yield* Jobs
  for (let next = yield* jobs.pop; next !== null; next = yield* jobs.pop) {
    const { file, token } = yield* Schema.decodeEffect(Job)(next)
    // None means that an earlier delivery has settled it. The checkpoint records a failure, so the worker goes on.
    const checkpoint = yield* Distributed.claim(token)
    if (Option.isSome(checkpoint)) yield* Effect.exit(checkpoint.value.use(hash(file)))
  }
})

export const onRedis = (url: string, batch: string) =>
  Layer.effect(
    Jobs,
    Redis.useSync(({ send }) => ({
      push: (job) => Effect.orDie(send("RPUSH", `jobs:${batch}`, job)),
      pop: Effect.orDie(send<string | null>("LPOP", `jobs:${batch}`))
    }))
  ).pipe(Layer.merge(Distributed.layerRedis()), Layer.provide(NodeRedis.layer({ url })))

export const inMemory = Layer.sync(Jobs, () => {
  const list: Array<string> = []
  return { push: (job) => Effect.sync(() => list.push(job)), pop: Effect.sync(() => list.shift() ?? null) }
}).pipe(Layer.merge(Distributed.layerMemory))
