/** What another process does in the tests of leases. A store's own script provides the `Store` and runs it. */
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Batch from "effect-barriers/Batch"
import { once } from "node:events"

/** It ends on a line of input. */
const held = Effect.andThen(
  Console.log("holding"),
  Effect.promise(() => once(process.stdin, "data"))
)

const roles = {
  attempt: (batch: string) =>
    Effect.flatMap(Batch.run({ batch, key: "a" }, held, { lastAttempt: true }), (result) =>
      Console.log(result._tag === "Success" ? "counted" : `skipped as ${result.failure}`)
    ),
  step: (topic: string) => Batch.onFinish(topic, () => held)
}

export const batchPeer = (role: string, subject: string): Effect.Effect<never, any, any> =>
  Effect.scoped(Effect.andThen(roles[role](subject) as Effect.Effect<void>, Effect.never))
