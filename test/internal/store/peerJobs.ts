/** What another process does in the tests of leases. A store's own script provides the `Store`. */
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Distributed from "effect-barriers/Distributed"
import { eventually } from "../../support/helpers.ts"

const describe = (error) => error.reason?._tag ?? error._tag
const tell = (effect) =>
  Effect.matchEffect(effect, {
    onSuccess: (value) => Console.log(JSON.stringify(value ?? "ok")),
    onFailure: (error) => Console.log(describe(error))
  })
const holding = Effect.andThen(Console.log("holding"), Effect.never)

export const peerJobs = (name: string, input: string) => ({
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
  })
})
