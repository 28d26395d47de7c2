/** A bad argument is a defect that names it, and changes nothing. */
import { assert } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Monitor, ShutdownBarrier } from "effect-barriers"
import { inspect } from "node:util"
import { assertBlocked, defectOf, failsWith, park } from "../support/helpers.ts"

export const input = (backend, test) => {
  const kinds = {
    latch: (options?) => backend.latch(2, options),
    event: (options?) => backend.event(2, options),
    group: (options?) => backend.group(2, options),
    shutdown: (options?) => backend.shutdown(options),
    round: (options?) => Effect.flatMap(backend.pool(2, options), (pool: any) => pool.activate),
    barrier: (options?) => backend.barrier(2, options)
  }
  const notNumbers = [NaN, [NaN, 0], [1, NaN], { seconds: NaN }, { minutes: 1, milliseconds: NaN }]
  const notDurations = ["soon", "5", true, { second: 5 }]
  const notEffects = [undefined, () => Effect.void, Promise.resolve(), {}]
  const notOptions = ["label", true, () => {}]

  const refuses = Effect.fnUntraced(function* (values, call, argument: RegExp, classes = [TypeError, RangeError]) {
    for (const value of values) {
      const error = yield* defectOf(call(value))
      assert.oneOf(error.constructor, classes, `${inspect(value)} gave ${inspect(error)}`)
      assert.match(error.message, argument, inspect(value))
    }
  })

  /** Runs the misuse beside a parked waiter, who must notice nothing. */
  const harmless = (name, make, misuse) =>
    test(name, function* () {
      const self = yield* make()
      const kept = yield* self.reserve({ label: "kept" })
      const waiter = yield* park(self)
      const look = Effect.map(self.snapshot, ({ pending, ...rest }) => ({ ...rest, open: pending.length }))
      const before = yield* look
      yield* Effect.all([misuse(self, kept), assertBlocked(self, waiter)])
      assert.deepStrictEqual(yield* look, before)
      yield* Effect.andThen(kept.checkIn, Fiber.interrupt(waiter))
    })

  for (const [kind, make] of Object.entries(kinds)) {
    harmless(`${kind}: waitFor refuses NaN, and what is no duration`, make, (self) =>
      Effect.all([
        refuses(notNumbers, self.waitFor, /waitFor/, [RangeError]),
        refuses([...notDurations, undefined, null], self.waitFor, /waitFor/)
      ])
    )

    harmless(`${kind}: fork, track and use refuse what is no Effect`, make, (self, kept) =>
      Effect.forEach([self.fork, self.track, kept.use], (run) => refuses(notEffects, run, /effect/i, [TypeError]))
    )

    harmless(`${kind}: taking a checkpoint refuses bad options, labels and scopes`, make, (self) => {
      const fork = (options) => self.fork(Effect.void, options)
      const takers = [fork, (options) => self.track(Effect.void, options), self.checkpoint, self.reserve]
      return Effect.all([
        ...takers.map((take) => refuses(notOptions, take, /options/)),
        ...takers.map((take) => refuses([7, {}, Symbol()], (label) => take({ label }), /label/)),
        refuses([{}, "scope", Effect.scope], (scope) => fork({ scope }), /scope/)
      ])
    })

    harmless(`${kind}: fail refuses what is no Cause, and cancel what is no text`, make, (self, kept) =>
      Effect.all([
        refuses([undefined, "no", new Error("no")], kept.fail, /cause/i),
        refuses([7, new Error("no"), Object.create(null)], self.cancel, /reason/)
      ])
    )

    test(`${kind}: the constructor refuses bad options`, function* () {
      yield* refuses(notOptions, make, /options/)
      for (const option of kind === "barrier" ? ["onInterrupt", "onLeave"] : ["onFailure"]) {
        yield* refuses(["stop", true], (value) => make({ [option]: value }), new RegExp(option))
      }
      if (backend.inProcess) yield* refuses([7], (name) => make({ name }), /name/)
    })

    test(`${kind}: a negative waitFor is zero`, function* () {
      const self = yield* make()
      const kept = yield* self.reserve()
      for (const limit of [-1, -Infinity, "-1 second", { seconds: -1 }])
        yield* failsWith("WaitTimeout", self.waitFor(limit))
      yield* kept.checkIn
    })
  }

  test("the index that Effect.forEach passes in the place of options is no error", function* () {
    const group = yield* backend.group()
    for (const run of [group.fork, group.track]) yield* Effect.forEach([Effect.void, Effect.void], run)
    yield* group.wait
  })

  const notCounts = [-1, 1.5, NaN, Infinity, 2 ** 53, "1", 1n, null, Object.create(null)]
  for (const [kind, names] of Object.entries({
    latch: ["arrive"],
    event: ["add", "signal", "resetToCount"],
    group: ["add", "reset"]
  })) {
    harmless(`${kind}: a count must be a whole number`, kinds[kind], (self) =>
      Effect.forEach(names, (name) => refuses([...notCounts, undefined], self[name], new RegExp(name), [RangeError]))
    )
  }

  test("a constructor's count must be a whole number", function* () {
    for (const kind of ["latch", "event", "group", "pool", "barrier"]) {
      yield* refuses(notCounts, backend[kind], /whole number/, [RangeError])
    }
  })

  harmless("drain and drainOnClose refuse a bad grace, and no drain begins", kinds.shutdown, (self) =>
    Effect.all([
      ...[self.drain, (options) => ShutdownBarrier.drainOnClose(self, options)].flatMap((drain) => [
        refuses(notNumbers, (grace) => drain({ grace }), /grace/, [RangeError]),
        refuses(notDurations, (grace) => drain({ grace }), /grace/),
        refuses(["1 second"], drain, /options|grace/)
      ]),
      refuses([undefined, {}, 1000], self.drain, /options|grace/)
    ])
  )

  test("drainOnClose refuses a number in the place of its options", function* () {
    const barrier = yield* backend.shutdown()
    yield* refuses([1000], (options) => ShutdownBarrier.drainOnClose(barrier, options), /options|grace/)
  })

  test("drainOnClose refuses another kind of primitive", function* () {
    yield* refuses([yield* backend.latch(1), {}], ShutdownBarrier.drainOnClose, /drainOnClose/, [TypeError])
  })

  test("a negative grace is zero", function* () {
    const barrier = yield* backend.shutdown()
    yield* barrier.background(Effect.never, { label: "stuck" })
    assert.lengthOf((yield* barrier.drain({ grace: -1 })).abandoned, 1)
  })

  harmless("background refuses what is no Effect, and bad options", kinds.shutdown, (self) =>
    Effect.all([
      refuses(notEffects, self.background, /effect/i, [TypeError]),
      refuses(notOptions, (options) => self.background(Effect.void, options), /options/),
      refuses([7], (label) => self.background(Effect.void, { label }), /label/)
    ])
  )

  harmless("warnWhenStalled refuses a bad period", kinds.latch, (self) =>
    Effect.all([
      refuses([...notNumbers, -1], (after) => Monitor.warnWhenStalled(self, { after }), /after/, [RangeError]),
      refuses(notDurations, (after) => Monitor.warnWhenStalled(self, { after }), /after/),
      refuses([undefined, {}, 1000], (options) => Monitor.warnWhenStalled(self, options), /options|after/)
    ])
  )

  test("a bad duration is refused even when the outcome is known", function* () {
    yield* refuses([NaN], (yield* backend.latch(0)).waitFor, /waitFor/, [RangeError])
    yield* refuses([NaN], (yield* backend.barrier(1)).waitFor, /waitFor/, [RangeError])
  })
}
