// Another process for the tests: peer.ts <job> <url> <store options> <name> [input]
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Distributed from "effect-barriers/Distributed"
import { createClient } from "redis"
import { eventually } from "../../../../support/helpers.ts"
import { storeAt } from "../../../../support/redis.ts"

const [job, url, options, name, input] = process.argv.slice(2)
const describe = (error) => error.reason?._tag ?? error._tag
const tell = (effect) =>
  Effect.matchEffect(effect, {
    onSuccess: (value) => Console.log(JSON.stringify(value ?? "ok")),
    onFailure: (error) => Console.log(describe(error))
  })
const holding = Effect.andThen(Console.log("holding"), Effect.never)

const jobs = {
  hold: () =>
    Effect.flatMap(Distributed.countdownLatch(name, 1), (latch) => tell(latch.track(holding, { label: "resize 7" }))),

  holdMany: Effect.fnUntraced(function* () {
    const group = yield* Distributed.waitGroup(name)
    yield* Effect.replicateEffect(group.reserve(), Number(input), { concurrency: "unbounded" })
    yield* holding
  }),

  round: Effect.fnUntraced(function* () {
    const round = yield* (yield* Distributed.poolBarrier(name, 1)).activate
    yield* Effect.andThen(Effect.flatMap(round.reserve(), Distributed.token), holding)
  }),

  /** Waits at a barrier for each of `rounds`, and says so once it is parked. */
  party: Effect.fnUntraced(function* () {
    const { parties, rounds } = JSON.parse(input)
    const barrier = yield* Distributed.barrier(name, parties)
    yield* Effect.forkChild(
      Effect.andThen(
        eventually(barrier.snapshot, ({ waiters }) => waiters > 0),
        Console.log("parked")
      )
    )
    yield* Effect.replicateEffect(tell(barrier.wait), rounds)
  }),

  deliver: Effect.fnUntraced(function* () {
    const latch = yield* Distributed.countdownLatch(name, 3)
    const checkpoint = yield* Distributed.claim(input)
    const completed = Option.isSome(checkpoint) && (yield* Effect.isSuccess(checkpoint.value.use(Effect.sleep(20))))
    yield* tell(Effect.map(latch.countDownOnce("job"), (counted) => ({ completed, counted })))
  }),

  countDown: Effect.fnUntraced(function* () {
    const latch = yield* Distributed.countdownLatch(name, Number(input) + 1)
    yield* Effect.replicateEffect(Effect.delay(latch.countDown, 2), Number(input))
  }),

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
