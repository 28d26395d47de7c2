// Batches of a million keys, each ended in another way. It fails if Redis's SLOWLOG has a call of over 50 ms.
// That is wall time, so it needs an idle machine. A long call beside a short median is the mark of a busy one.
import * as Effect from "effect/Effect"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import assert from "node:assert/strict"
import { startRedis, storeAt } from "../../support/redis.ts"

const limitMillis = 50
const keys = Array.from({ length: 1_000_000 }, (_, index) => `files/${index}.csv`)
const server = await startRedis(["--slowlog-log-slower-than", "100", "--slowlog-max-len", "100000"])

const measure = Effect.fnUntraced(function* (what: string, effect: Effect.Effect<unknown, unknown, any>) {
  yield* Effect.promise(() => server.command("SLOWLOG", "RESET"))
  yield* effect
  const entries = yield* Effect.promise(() => server.command("SLOWLOG", "GET", -1))
  const scripts = entries.filter(([, , , [command]]) => command.startsWith("EVAL"))
  const millis = scripts.map(([, , micros]) => micros / 1000).sort((a, b) => a - b)
  const [median, longest] = [millis[millis.length >> 1] ?? 0, millis.at(-1) ?? 0]
  console.log(`${what}: ${median.toFixed(1)} ms in the median, ${longest.toFixed(1)} ms at most`)
  if (longest > limitMillis) process.exitCode = 1
})

const ends = {
  cancel: (batch) => batch.cancel(),
  idleLimit: (batch) => Effect.flip(batch.wait)
}

const program = Effect.gen(function* () {
  for (const [name, end] of Object.entries(ends)) {
    const batch = yield* Batch.open(name, { idleLimit: name === "idleLimit" ? "5 seconds" : "1 hour" })
    const run = (key) => Batch.run({ batch: name, key }, Effect.void, { lastAttempt: true })
    yield* measure("add", batch.add(keys))
    yield* measure("run", Effect.forEach(keys.slice(0, 5000), run, { concurrency: 1000 }))
    yield* measure("add again", batch.add(keys))
    yield* measure("inspect", Distributed.inspect(name))
    assert.equal((yield* batch.progress).queued, keys.length - 5000)
    yield* measure(name, end(batch))
    yield* measure("remove", Distributed.remove(name))
  }
})

await Effect.runPromise(Effect.provide(Effect.scoped(program), storeAt(server.url)) as Effect.Effect<void>).finally(
  server.stop
)
