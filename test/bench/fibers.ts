import { AsyncBarrier } from "@esfx/async-barrier"
import { AsyncCountdownEvent } from "@esfx/async-countdown"
import { WaitGroup as PromiseWaitGroup } from "@jpwilliams/waitgroup"
import { Deferred, Effect, Fiber, FiberSet, Scope } from "effect"
import { Barrier, CountdownLatch, WaitGroup } from "effect-barriers"
import { compare } from "./harness.ts"
import { bareBarrier, plainBarrier, plainGroup, plainLatch } from "./plain.ts"

const timed = (effect) => () => Effect.runPromise(effect)
// The cheapest loop that Effect has, so that the loop hides as little as it can.
const times = (count, make, step = (_result) => {}) =>
  Effect.suspend(() => {
    let done = 0
    return Effect.whileLoop({ while: () => done++ < count, body: make, step })
  })
const repeat = (count, effect) => times(count, () => effect)

const sink = { runs: 0 }
const work = Effect.sync(() => {
  sink.runs++
})

const yielding = Effect.andThen(Effect.yieldNow, work)
const promised = Effect.andThen(
  Effect.promise(() => Promise.resolve()),
  work
)

const countDown = (latch, size) => timed(Effect.andThen(repeat(size, latch.countDown), latch.wait))

const rounds = (barrier, parties, size) =>
  timed(Effect.replicateEffect(repeat(size, barrier.wait), parties, { concurrency: "unbounded", discard: true }))

const promiseRounds = (parties, size) => {
  const barrier = new AsyncBarrier(parties)
  const party = async () => {
    for (let i = 0; i < size; i++) await barrier.signalAndWait()
  }
  return () => Promise.all(Array.from({ length: parties }, party))
}

const interruptAll = (wait, size) => {
  const waiters = Array.from({ length: size }, () => Effect.runFork(wait))
  return timed(Fiber.interruptAll(waiters))
}

const barrierRow = (parties, size) => ({
  title: `${size.toLocaleString("en")} barrier rounds, ${parties} parties`,
  size,
  ours: (size) => rounds(Barrier.makeUnsafe(parties), parties, size),
  others: {
    plain: (size) => rounds(plainBarrier(parties), parties, size),
    "bare Deferred": (size) => rounds(bareBarrier(parties), parties, size),
    "@esfx/async-barrier": (size) => promiseRounds(parties, size)
  }
})

/** A call site that sees one latch lets V8 inline its members. One that sees many must look them up. */
const unsafeRow = (where, supply) => {
  const latches = supply(CountdownLatch.makeUnsafe)
  const events = supply((size) => new AsyncCountdownEvent(size))
  const groups = supply((size) => {
    const group = new PromiseWaitGroup()
    group.add(size)
    return group
  })
  return {
    title: `10,000,000 countDownUnsafe ${where}`,
    size: 10_000_000,
    ours: (size) => {
      const latch = latches(size)
      return () => {
        for (let i = 0; i < size; i++) latch.countDownUnsafe()
      }
    },
    others: {
      "@jpwilliams/waitgroup": (size) => {
        const group = groups(size)
        return () => {
          for (let i = 0; i < size; i++) group.done()
        }
      },
      "@esfx/async-countdown": (size) => {
        const event = events(size)
        return () => {
          for (let i = 0; i < size; i++) event.signal()
        }
      }
    }
  }
}

const forks = (work, options?) => (size) => {
  const group = WaitGroup.makeUnsafe()
  return timed(
    Effect.andThen(
      times(size, () => group.fork(work, options)),
      group.wait
    )
  )
}

const fiberSet = (work) => (size) =>
  timed(
    Effect.scoped(
      Effect.flatMap(FiberSet.make(), (set) =>
        Effect.andThen(
          times(size, () => FiberSet.run(set, work)),
          FiberSet.awaitEmpty(set)
        )
      )
    )
  )

const forkRow = (kind, work) => ({
  title: `fork 100,000${kind}, then wait`,
  options: { retains: true },
  size: 100_000,
  ours: forks(work),
  others: {
    "forkChild and Fiber.joinAll": (size) =>
      timed(
        Effect.gen(function* () {
          const fibers: Array<Fiber.Fiber<unknown>> = []
          yield* times(
            size,
            () => Effect.forkChild(work),
            (fiber) => void fibers.push(fiber)
          )
          yield* Fiber.joinAll(fibers)
        })
      ),
    "Effect.forEach": (size) =>
      timed(Effect.forEach(Array.from({ length: size }), () => work, { concurrency: "unbounded", discard: true }))
  }
})

const forkImmediatelyRow = (kind, work) => ({
  title: `fork 100,000${kind} with startImmediately, then wait`,
  options: { retains: true },
  size: 100_000,
  ours: forks(work, { startImmediately: true }),
  others: { FiberSet: fiberSet(work) }
})

const trackRow = (kind, work) => ({
  title: `100,000 track${kind}`,
  size: 100_000,
  ours: (size) => {
    const group = WaitGroup.makeUnsafe()
    return timed(times(size, () => group.track(work)))
  },
  others: {
    "acquireUseRelease on plain": (size) => {
      const group = plainGroup()
      return timed(times(size, () => group.track(work)))
    }
  }
})

const rows = {
  countDown: {
    title: "1,000,000 countDown",
    size: 1_000_000,
    ours: (size) => countDown(CountdownLatch.makeUnsafe(size), size),
    others: {
      "bare Effect.sync": (size) => timed(repeat(size, work)),
      plain: (size) => countDown(plainLatch(size), size)
    }
  },
  countDownUnsafe: unsafeRow("on one latch", (make) => {
    const latch = make(2 ** 30)
    return () => latch
  }),
  countDownUnsafeFresh: unsafeRow("on a new latch each turn", (make) => make),
  fork: forkRow("", work),
  forkYielding: forkRow(" that yield", yielding),
  forkImmediately: forkImmediatelyRow("", work),
  forkImmediatelyYielding: forkImmediatelyRow(" that yield", yielding),
  track: trackRow("", work),
  trackPromise: trackRow(" of work that awaits a promise", promised),
  barrier2: barrierRow(2, 50_000),
  barrier100: barrierRow(100, 1000),
  interrupt: {
    title: "interrupt 100,000 waiters",
    size: 100_000,
    options: { retains: true, count: 3 },
    ours: (size) => interruptAll(CountdownLatch.makeUnsafe(1).wait, size),
    others: { "one bare Deferred": (size) => interruptAll(Deferred.await(Deferred.makeUnsafe()), size) }
  }
}

const heapPerCheckpoint = async (take) => {
  const size = 200_000
  const used = () => (globalThis.gc!(), process.memoryUsage().heapUsed)
  const measure = Effect.gen(function* () {
    const group = WaitGroup.makeUnsafe()
    const before = used()
    yield* repeat(size, take(group))
    const bytes = (used() - before) / size
    yield* group.cancel()
    return bytes
  })
  return Effect.runPromise(Scope.provide(measure, Scope.makeUnsafe()) as Effect.Effect<number>)
}

/** Each way to hold a checkpoint, less the same fiber, exit handler or finalizer without one. */
const heap = async () => {
  const now = { startImmediately: true }
  const nothing = () => undefined
  const observed = Effect.map(Effect.forkChild(Effect.never), (fiber) => fiber.addObserver(nothing))
  const ways = {
    reserve: [(group) => group.reserve(), Effect.void],
    "fork, less an observed fiber": [(group) => group.fork(Effect.never), observed],
    "fork, less an unobserved fiber": [(group) => group.fork(Effect.never), Effect.forkChild(Effect.never)],
    "track, less a fiber with onExit": [
      (group) => Effect.forkChild(group.track(Effect.never), now),
      Effect.forkChild(
        Effect.suspend(() => Effect.onExitPrimitive(Effect.never, nothing)),
        now
      )
    ],
    "checkpoint, less a finalizer": [
      (group) => group.checkpoint(),
      Effect.flatMap(Effect.scope, (scope) => Scope.addFinalizer(scope, Effect.void))
    ]
  }
  console.log("heap for each open checkpoint, in bytes")
  for (const [name, [take, without]] of Object.entries(ways)) {
    const bytes = (await heapPerCheckpoint(take)) - (await heapPerCheckpoint(() => without))
    console.log(`  ${name.padEnd(36)}${bytes.toFixed(0).padStart(9)}`)
  }
}

const bind = (contenders, size) =>
  Object.fromEntries(Object.entries<any>(contenders).map(([name, make]) => [name, (share) => make(size * share)]))

export const benchmarks = {
  ...Object.fromEntries(
    Object.entries<any>(rows).flatMap(([name, { others, ours, size, title, options }]) => [
      [name, () => compare(title, bind({ "effect-barriers": ours, ...others }, size), options)],
      [
        `${name}/scale`,
        () =>
          compare(
            `${title}: scaling`,
            { "that size": (share) => ours(size * share), "ten times that": (share) => ours(size * share * 10) },
            { ...options, count: 5 }
          )
      ]
    ])
  ),
  heap
}
