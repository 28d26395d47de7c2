import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { Effect, Layer, ManagedRuntime } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { Redis } from "effect/persistence/Redis"
import { fork } from "node:child_process"
import { once } from "node:events"
import { startRedis, uniqueName } from "../support/redis.ts"
import { compare, line, quantile } from "./harness.ts"

const connect = (url) => ManagedRuntime.make(Layer.provideMerge(Distributed.layerRedis(), NodeRedis.layer({ url })))

const withRedis = (benchmark) => async () => {
  const server = await startRedis()
  const runtime = connect(server.url)
  const run = (effect) => runtime.runPromise(Effect.scoped(effect) as any) as Promise<any>
  await benchmark({ run, server, send: (await run(Effect.service(Redis))).send })
  await runtime.dispose()
  await server.stop()
}

const repeat = (effect, count, inFlight) =>
  Effect.replicateEffect(
    Effect.gen(function* () {
      for (let i = 0; i < count / inFlight; i++) yield* effect
    }),
    inFlight,
    { concurrency: inFlight, discard: true }
  )

const changes = (count, inFlight) =>
  withRedis(async ({ run, send }) => {
    const latch = await run(Distributed.countdownLatch("latch", 10 ** 15))
    await compare(`${count} changes, ${inFlight} in flight`, {
      "effect-barriers countDown": () => () => run(repeat(latch.countDown, count, inFlight)),
      DECR: () => () => run(repeat(send("DECR", "raw"), count, inFlight))
    })
  })

const checkpoints = withRedis(async ({ run }) => {
  const openThenSettle = (count) => async () => {
    const group = await run(Distributed.waitGroup(uniqueName()))
    const inBulk = { concurrency: 100 }
    const all = Effect.flatMap(Effect.replicateEffect(group.reserve(), count, inBulk), (open) =>
      Effect.forEach(open, ({ checkIn }: any) => checkIn, inBulk)
    )
    return () => run(all)
  }
  await compare(
    "checkpoints on one name, all open at once",
    { "10,000": openThenSettle(10_000), "100,000": openThenSettle(100_000) },
    { count: 5 }
  )
})

const [warmUps, wakeUps] = [2000, 3000]
// Both processes read the system's monotonic clock.
const now = () => Number(process.hrtime.bigint()) / 1e6

if (process.argv[2] === "--waiter") {
  const runtime = connect(process.argv[3])
  await runtime.runPromise(
    Effect.gen(function* () {
      const group = yield* Distributed.waitGroup("wake")
      for (let i = 0; i < wakeUps; i++) {
        yield* group.increment
        yield* Effect.forkChild(
          Effect.delay(
            Effect.sync(() => process.send!("parked")),
            2
          )
        )
        yield* group.wait
        process.send!(now())
        yield* Effect.promise(() => once(process, "message"))
      }
    }).pipe(Effect.scoped)
  )
  await runtime.dispose()
  process.disconnect!()
}

const wakeUp = withRedis(async ({ run, send, server }) => {
  const group = await run(Distributed.waitGroup("wake"))
  const waiter = fork(import.meta.filename, ["--waiter", server.url])
  const [pings, wakes] = [[], []] as Array<Array<number>>
  for (let i = 0; i < wakeUps; i++) {
    await once(waiter, "message")
    const woke = once(waiter, "message")
    const start = now()
    await run(group.decrement)
    wakes.push((await woke)[0] - start)
    // From idle, like the count-down.
    await run(Effect.sleep(2))
    const sent = now()
    await run(send("PING"))
    pings.push(now() - sent)
    waiter.send("next")
  }
  for (const samples of [pings, wakes]) samples.splice(0, warmUps)
  const times = (share) => (quantile(wakes, share) / quantile(pings, 0.5)).toFixed(2)
  console.log("from the last count-down to a waiter waking in another process")
  line("PING", pings)
  line("effect-barriers", wakes, `${times(0.5)}x (${times(0.25)} to ${times(0.75)})`)
})

const serverCost = withRedis(async ({ run, server }) => {
  const count = 5000
  const latch = await run(Distributed.countdownLatch("latch", 10 ** 15))
  const barrier = await run(Distributed.barrier("barrier", 2))
  const seconds = async () =>
    [...(await server.command("INFO", "cpu")).matchAll(/used_cpu_(?:sys|user):([\d.]+)/g)].reduce(
      (sum, [, used]) => sum + Number(used),
      0
    )
  console.log("microseconds of Redis's CPU time for each")
  for (const [name, [effect, inFlight]] of Object.entries<any>({
    countDown: [latch.countDown, 1],
    "countDown, 100 in flight": [latch.countDown, 100],
    track: [latch.track(Effect.void, { label: "job" }), 1],
    "track, 100 in flight": [latch.track(Effect.void, { label: "job" }), 100],
    "barrier arrival": [barrier.wait, 2],
    poll: [latch.count, 1]
  })) {
    const before = await seconds()
    await run(repeat(effect, count, inFlight))
    console.log(`  ${name.padEnd(36)}${((((await seconds()) - before) * 1e6) / count).toFixed(1).padStart(9)}`)
  }
  const memory = async () => Number(/used_memory:(\d+)/.exec(await server.command("INFO", "memory"))![1])
  const before = await memory()
  await run(repeat(latch.reserve({ label: "job" }), 20_000, 100))
  console.log(
    `  bytes of Redis's memory for each open checkpoint: ${(((await memory()) - before) / 20_000).toFixed(0)}`
  )
})

export const benchmarks = {
  oneAtATime: changes(2000, 1),
  inFlight: changes(20_000, 100),
  wakeUp,
  checkpoints,
  serverCost
}
