/** What another process does in the tests of batches. A store's own script provides the `Store` and runs it. */
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"
import { once } from "node:events"
import { writeSync } from "node:fs"

/** It ends on a line of input. */
const held = Effect.andThen(
  Console.log("holding"),
  Effect.promise(() => once(process.stdin, "data"))
)

export const Chunks = Batch.define({ topic: "chunks", data: Schema.String, success: Schema.String })

/** Kills this process as soon as the store has answered this many more requests. */
const dieAfter = (requests: number) =>
  Effect.map(Distributed.Store, (store: any) => {
    const { server } = store["~effect-barriers/Store"]
    const { send } = server
    let answered = 0
    server.send = (request, copy) =>
      Effect.map(send(request, copy), (reply) => {
        if (++answered < requests) return reply
        writeSync(process.stdout.fd, `died after ${request.operations.at(-1)[0]}\n`)
        return process.kill(process.pid, "SIGKILL")
      })
  })

const roles = {
  dieInRetry: Effect.fnUntraced(function* (subject: string) {
    const { name, requests } = JSON.parse(subject)
    const batch = yield* Chunks.open(name, { create: false })
    yield* Effect.andThen(dieAfter(requests), batch.openRetry)
    yield* Console.log("survived")
  }),
  attempt: (batch: string) =>
    Effect.flatMap(Batch.run({ batch, key: "a" }, held, { lastAttempt: true }), (result) =>
      Console.log(result._tag === "Success" ? "counted" : `skipped as ${result.failure}`)
    ),
  step: (topic: string) => Batch.onFinish(topic, () => held)
}

export const batchPeer = (role: string, subject: string): Effect.Effect<never, any, any> =>
  Effect.scoped(Effect.andThen(roles[role](subject) as Effect.Effect<void>, Effect.never))
