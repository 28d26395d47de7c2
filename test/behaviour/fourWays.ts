/** Stand-ins for `track` and `fork`, made from each of the four ways to put work under a checkpoint. */
import { Context, Deferred, Effect, Fiber } from "effect"
import { handleOf } from "../../src/internal/members/members.ts"
import { original } from "../support/helpers.ts"

/** Each runs the work under a checkpoint, and passes its result through. */
const inline = {
  track: (self, work, label) => self.track(work, { label }),
  checkpoint: (self, work, label) => Effect.scoped(Effect.andThen(self.checkpoint({ label }), work)),
  use: (self, work, label) =>
    Effect.uninterruptibleMask((restore) =>
      Effect.flatMap(self.reserve({ label }), (checkpoint: any) => checkpoint.use(restore(work)))
    ),
  fork: (self, work, label) =>
    Effect.acquireUseRelease(self.fork(work, { label }), Fiber.join, (fiber: any) => Fiber.interrupt(fiber))
}

export const wayNames = Object.keys(inline)

/** Like `fork`: it yields the fiber once the checkpoint is taken and before the work starts, or fails if refused. */
const forked = (way: string, self, work, options) =>
  Effect.gen(function* () {
    const taken = Deferred.makeUnsafe<void, unknown>()
    const announced = Effect.andThen(Effect.andThen(Deferred.succeed(taken, undefined), Effect.yieldNow), work)
    const running = Effect.onError(inline[way](self, announced, options?.label), (cause) =>
      Deferred.failCause(taken, cause)
    )
    const now = { startImmediately: true }
    const fiber = yield* options?.scope ? Effect.forkIn(running, options.scope, now) : Effect.forkChild(running, now)
    yield* Deferred.await(taken)
    return fiber
  })

/** `way` stands in for the members that are not kept. The sets collect what the test has called and made. */
const Substitution = Context.Reference<any>("test/Substitution", { defaultValue: () => undefined })

const substituted = (self) =>
  Substitution.useSync(({ called, keeps, made, way }) => {
    if (keeps.includes("track") && keeps.includes("fork")) return self
    if (self.activate) return { ...self, [original]: self, activate: Effect.flatMap(self.activate, substituted) }
    if (self.track === undefined) return self
    made.add(self)
    const member = (name: string, standIn) => (work, options) => {
      called.add(name)
      return way === undefined || way === name || keeps.includes(name)
        ? self[name](work, options)
        : standIn(work, options)
    }
    return {
      ...self,
      [original]: self,
      track: member("track", (work, options) => inline[way](self, work, options?.label)),
      fork: member("fork", (work, options) => forked(way, self, work, options))
    }
  })

const hasStoppedForks = (self) => handleOf("test", self).backend.tally.stops > 0

/**
 * Runs a test as it is written. If it has called `track` or `fork`, runs it again with each of `ways` in their place,
 * apart from the members that it `keeps`. Only forks are stopped by `cancel` and `"failFast"`, so in a test where that
 * has happened, a fork stays a fork and nothing else becomes one.
 */
export const inEachWay = Effect.fnUntraced(function* (test, ways: Array<string>, keeps: Array<string>, onWay) {
  const [called, made] = [new Set<string>(), new Set()]
  yield* Effect.provideService(test, Substitution, { called, keeps, made })
  const stopsForks = Array.from(made).some(hasStoppedForks)
  const kept = stopsForks ? [...keeps, "fork"] : keeps
  for (const way of ways) {
    const isNew = Array.from(called).some((member) => member !== way && !kept.includes(member))
    if (!isNew || (way === "fork" && kept.includes("fork"))) continue
    onWay(way)
    yield* Effect.provideService(test, Substitution, { called, keeps: kept, made, way })
  }
})

/** The back end, with constructors whose primitives follow the `Substitution`. */
export const withStandIns = (backend) => {
  const constructors = ["latch", "event", "group", "shutdown", "pool", "barrier"].map((kind) => [
    kind,
    (...args) => Effect.flatMap(backend[kind](...args), substituted)
  ])
  const again = backend.again && ((self) => Effect.flatMap(backend.again(self[original] ?? self), substituted))
  return { ...backend, ...Object.fromEntries(constructors), again }
}
