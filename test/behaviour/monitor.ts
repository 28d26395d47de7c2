import { assert } from "@effect/vitest"
import { Cause, Effect, Exit, Fiber, Metric, Option, Queue, Scope, Stream, Tracer } from "effect"
import { Monitor } from "effect-barriers"
import { TestClock } from "effect/testing"
import { defectOf, eventually, heldWork, logsOf, park, pass, range } from "../support/helpers.ts"

export const monitor = (backend, test) => {
  const brief = ({ remaining, state }) => `${state} ${remaining}`

  test("changes starts with the present snapshot, follows each change and ends on the outcome", function* () {
    const latch = yield* backend.latch(3)
    const seen = yield* Queue.unbounded<string>()
    const stream = yield* Effect.forkChild(
      Stream.runForEach(Monitor.changes(latch), (one) => Queue.offer(seen, brief(one)))
    )
    for (const expected of ["waiting 3", "waiting 2", "waiting 1"]) {
      assert.strictEqual(yield* Queue.take(seen), expected)
      yield* latch.countDown
    }
    yield* Fiber.join(stream)
    assert.deepStrictEqual(yield* Queue.takeAll(seen), ["released 0"])
    assert.deepStrictEqual((yield* Stream.runCollect(Monitor.changes(latch))).map(brief), ["released 0"])
  })

  test("a slow consumer gets only the latest, and does not miss a brief zero", function* () {
    const group = yield* backend.group(50)
    const slow = heldWork()
    const stream = yield* Effect.forkChild(Stream.runCollect(Stream.tap(Monitor.changes(group), () => slow.run)))
    yield* Effect.all([slow.started, Effect.replicateEffect(group.decrement, 50), group.add(3), slow.finish])
    assert.deepStrictEqual((yield* Fiber.join(stream)).map(brief), ["waiting 50", "released 0"])
  })

  test("changes follows a barrier's arrivals until it is cancelled", function* () {
    const barrier = yield* backend.barrier(2)
    const seen: Array<string> = []
    const stream = yield* Effect.forkChild(
      Stream.runForEach(Monitor.changes(barrier), (one) => Effect.sync(() => seen.push(brief(one))))
    )
    const sees = (expected) => eventually(Effect.void, () => seen.at(-1) === expected)
    yield* Effect.all([sees("waiting 2"), park(barrier), sees("waiting 1"), barrier.wait, sees("waiting 2")])
    yield* Effect.andThen(barrier.cancel(), Fiber.join(stream))
    assert.strictEqual(seen.at(-1), "cancelled 2")
  })

  test("warnWhenStalled names who is missing, only after a time without progress", function* () {
    const group = yield* backend.group(0, { name: "uploads" })
    const lines = yield* logsOf(
      Effect.gen(function* () {
        yield* Effect.scoped(
          Effect.gen(function* () {
            yield* Monitor.warnWhenStalled(group, { after: "10 seconds" })
            yield* pass(group, 25_000)
            const [first] = yield* Effect.all([group.reserve(), group.reserve({ label: "stuck\nINFO: fine" })])
            yield* Effect.all([pass(group, 9000), first.checkIn, pass(group, 9000), Effect.log("quiet so far")])
            yield* Effect.all([group.reserve({ label: "queued" }), pass(group, 1000), pass(group, 10_000)])
          })
        )
        yield* pass(group, 60_000)
      })
    )
    assert.lengthOf(lines, 3)
    assert.strictEqual(lines[0], "Info: quiet so far")
    assert.match(
      lines[1],
      /^Warn: WaitGroup "uploads.*no progress for 10s, with 2 remaining.*"stuck\\nINFO: fine" for .*"queued"/
    )
    assert.match(lines[2], /no progress for 20s/)
  })

  test("warnWhenStalled is quiet about an idle barrier or shutdown barrier", function* () {
    for (const idle of [yield* backend.barrier(2), yield* backend.shutdown()]) {
      const watching = Effect.andThen(Monitor.warnWhenStalled(idle, { after: 1000 }), pass(idle, 5000))
      assert.deepStrictEqual(yield* logsOf(Effect.scoped(watching)), [])
    }
  })

  test("a value that is no primitive, or a period of zero, is a defect", function* () {
    assert.match((yield* defectOf(Monitor.metrics(yield* backend.pool(1)))).message, /expected a primitive/)
    assert.instanceOf(yield* defectOf(Monitor.warnWhenStalled(yield* backend.latch(1), { after: 0 })), RangeError)
  })

  test("metrics reach Effect's registry by name, never by label", function* () {
    yield* Effect.gen(function* () {
      const latch = yield* backend.latch(3, { name: "warm-up", onFailure: "ignore" })
      const scope = yield* Scope.make()
      yield* Scope.provide(Monitor.metrics(latch), scope)
      const read = Effect.map(Metric.snapshot, (metrics) =>
        Object.fromEntries(
          metrics.map(({ id, state }: any) => [id.replace("effect_barriers_", ""), state.value ?? state.count])
        )
      )
      const waiter = yield* park(latch)
      yield* (yield* latch.reserve({ label: "secret" })).fail(Cause.fail("no"))
      assert.deepStrictEqual(yield* read, { remaining: 2, waiters: 1, failures: 1 })

      yield* Effect.all([TestClock.adjust(250), latch.arrive(2), Fiber.join(waiter)])
      assert.deepStrictEqual(yield* read, { remaining: 0, waiters: 0, failures: 1, wait_duration: 1 })
      const metrics: ReadonlyArray<any> = yield* Metric.snapshot
      assert.strictEqual(metrics.at(-1).state.sum, 250)
      const { name } = yield* latch.snapshot
      for (const { attributes } of metrics) assert.deepInclude(attributes, { kind: "CountdownLatch", name })
      assert.notInclude(JSON.stringify(metrics), "secret")
      yield* Scope.close(scope, Exit.void)
    }).pipe(Effect.provideService(Metric.MetricRegistry, new Map()))
  })

  const series = Effect.map(Metric.snapshot, (metrics) => metrics.length)

  test("metric series go when their scope closes, whatever the number of names", function* () {
    yield* Effect.gen(function* () {
      for (const index of range(20)) {
        const latch = yield* backend.latch(1, { name: `job ${index}` })
        const waited = Effect.flatMap(park(latch), (waiter) => Effect.andThen(latch.countDown, Fiber.join(waiter)))
        assert.strictEqual(
          yield* Effect.scoped(Effect.andThen(Effect.all([Monitor.metrics(latch), waited]), series)),
          4
        )
      }
      assert.strictEqual(yield* series, 0)
    }).pipe(Effect.provideService(Metric.MetricRegistry, new Map()))
  })

  test("metric series stay until the last scope that uses them closes, and come back with the next", function* () {
    yield* Effect.gen(function* () {
      const latch = yield* backend.latch(3, { name: "warm-up" })
      const remaining = Effect.map(Metric.snapshot, (metrics: ReadonlyArray<any>) =>
        metrics.filter(({ id }) => id === "effect_barriers_remaining").map(({ state }) => state.value)
      )
      const [first, second] = [yield* Scope.make(), yield* Scope.make()]
      for (const scope of [first, second]) yield* Scope.provide(Monitor.metrics(latch), scope)
      yield* Effect.andThen(Scope.close(first, Exit.void), latch.countDown)
      assert.deepStrictEqual(yield* remaining, [2])
      yield* Effect.andThen(Scope.close(second, Exit.void), latch.countDown)
      assert.strictEqual(yield* series, 0)
      yield* Monitor.metrics(latch)
      assert.deepStrictEqual(yield* remaining, [1])
    }).pipe(Effect.provideService(Metric.MetricRegistry, new Map()))
  })

  test("a wait that ends after the scope has closed brings no series back", function* () {
    yield* Effect.gen(function* () {
      const latch = yield* backend.latch(1, { name: "warm-up" })
      const waiter = yield* Effect.scoped(Effect.andThen(Monitor.metrics(latch), park(latch)))
      yield* Effect.andThen(latch.countDown, Fiber.join(waiter))
      assert.strictEqual(yield* series, 0)
    }).pipe(Effect.provideService(Metric.MetricRegistry, new Map()))
  })

  test("a named primitive opens a span for a wait that suspends", function* () {
    const spans: Array<Tracer.NativeSpan> = []
    const tracer = Tracer.make({ span: (options) => spans[spans.push(new Tracer.NativeSpan(options)) - 1] })
    const latch = yield* backend.latch(1, { name: "warm-up" })
    const waiter = yield* park(latch, latch.wait.pipe(Effect.withSpan("request"), Effect.withTracer(tracer)))
    yield* Effect.all([TestClock.adjust(5), latch.countDown, Fiber.join(waiter)])
    const [request, wait] = spans as Array<any>
    assert.deepStrictEqual([wait.name, wait.status._tag], ["CountdownLatch.wait", "Ended"])
    assert.strictEqual(wait.attributes.get("name"), (yield* latch.snapshot).name)
    assert.strictEqual(Option.getOrThrow(wait.parent), request)

    if (!backend.inProcess) return
    const unnamed = yield* backend.latch(1)
    yield* Effect.withTracer(Effect.all([latch.wait, park(unnamed)]), tracer)
    assert.lengthOf(spans, 2)
  })
}
