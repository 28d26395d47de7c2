/** Ways to take a `checkpoint()` in a scope of its own, and to run the rest of the work in that scope. */
import { Context, Effect, Layer, Stream } from "effect"
import type { Taking } from "./program.ts"

type Run = Effect.Effect<any, any, any>
type Way = (take: Run, rest: (checkpoint) => Run) => Run

const Setting = Context.Service<string>("Setting")

const under =
  (wrap: (take: Run) => Run): Way =>
  (take, rest) =>
    Effect.scoped(Effect.flatMap(wrap(take), rest))

const asStream = (take: Run, rest: (checkpoint) => Run) =>
  Stream.unwrap(Effect.map(take, (checkpoint) => Stream.fromEffect(rest(checkpoint))))

export const inScope: Record<Taking, Way> = {
  directly: under((take) => take),
  retry: under((take) => Effect.retry(take, { times: 1 })),
  // The virtual clock never fires so long a timer.
  timeout: under((take) => Effect.timeout(take, "1 day")),
  provide: under((take) => Effect.provide(take, Layer.succeed(Setting, "on"))),
  withSpan: under((take) => Effect.withSpan(take, "taking")),
  fn: under((take) => Effect.fn("take")(() => take)()),
  stream: (take, rest) => Stream.runDrain(asStream(take, rest)),
  bufferedStream: (take, rest) => Stream.runDrain(Stream.buffer(asStream(take, rest), { capacity: 1 }))
}
