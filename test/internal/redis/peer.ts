// Another process for the tests: peer.ts <job> <url> <store options> <name> [input]
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Distributed from "effect-barriers/Distributed"
import { createClient } from "redis"
import { storeAt } from "../../support/redis.ts"
import { peerJobs } from "../store/peerJobs.ts"

const [job, url, options, name, input] = process.argv.slice(2)

const jobs = {
  ...peerJobs(name, input),

  /** Takes jobs from a list for ever. Its own record of them goes over a connection that is never cut. */
  consume: Effect.fnUntraced(function* () {
    const record = yield* Effect.promise(() => createClient({ url: input }).connect())
    const command = (...args) => Effect.promise(() => record.sendCommand<any>(args))
    yield* Console.log("ready")
    while (true) {
      const token = yield* command("LPOP", `${name} queue`)
      const checkpoint =
        token === null ? yield* Effect.as(Effect.sleep(10), Option.none()) : yield* Distributed.claim(token)
      if (Option.isNone(checkpoint)) continue
      const { label, use } = checkpoint.value
      const work = Effect.andThen(Effect.sleep(30), command("SADD", `${name} worked`, label))
      if (yield* Effect.isSuccess(use(work))) yield* command("HINCRBY", `${name} completed`, label, "1")
    }
  })
}

await Effect.runPromise(
  Effect.provide(Effect.scoped(jobs[job]()), storeAt(url, JSON.parse(options))) as Effect.Effect<void>
)
