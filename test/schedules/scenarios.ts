/**
 * Each scenario spawns fibers, lets them come to rest, checks its own invariants and returns its primitives. The
 * explorer then checks that no fiber, waiter or checkpoint is left, which is how a lost wake-up shows.
 */
import { Cause, Effect, Exit, Fiber } from "effect"
import {
  Barrier,
  CountdownEvent,
  CountdownLatch,
  Phaser,
  PoolBarrier,
  ShutdownBarrier,
  WaitGroup
} from "effect-barriers"
import assert from "node:assert/strict"
import { range } from "../support/helpers.ts"
import { largeStreamScenarios, smallStreamScenarios } from "./streamScenarios.ts"
import { largeTaskScenarios, smallTaskScenarios } from "./taskScenarios.ts"

const now = Effect.runSync as (effect) => any

const valueOf = (fiber) => {
  const exit = fiber.pollUnsafe()
  return exit !== undefined && Exit.isSuccess(exit) ? exit.value : undefined
}

/** How a fiber ended: `"ok"`, `"interrupted"`, or the tag of its error or that error's reason. */
const endOf = (fiber) => {
  const exit = fiber.pollUnsafe()
  assert.ok(exit !== undefined, "a fiber never ended")
  if (Exit.isSuccess(exit)) return "ok"
  if (Cause.hasInterruptsOnly(exit.cause)) return "interrupted"
  const error: any = Cause.squash(exit.cause)
  if (Cause.hasDies(exit.cause)) throw error
  return error.reason?._tag ?? error._tag
}

const endsAs = (fiber, ...allowed) => assert.ok(allowed.includes(endOf(fiber)), `a fiber ended as ${endOf(fiber)}`)

/** Work that counts its starts and finishes. `covered` dies if a wait succeeded while some was unfinished. */
const countedWork = () => {
  const work = {
    started: 0,
    finished: 0,
    run: Effect.andThen(
      Effect.sync(() => work.started++),
      Effect.sync(() => work.finished++)
    ),
    covered: (wait, pieces) => Effect.map(wait, () => assert.ok(work.finished >= pieces(), "released early"))
  }
  return work
}

/** No generation has two leaders or too many parties. Without interruptions, each has one leader and is full. */
const checkPassages = (passages, parties, exact) => {
  for (const group of Object.values<any>(Object.groupBy(passages, ({ generation }: any) => generation))) {
    const leaders = group.filter(({ isLeader }) => isLeader).length
    if (exact) assert.deepEqual([group.length, leaders], [parties, 1])
    else assert.ok(group.length <= parties && leaders <= 1)
  }
}

/** At rest, the arrivals are exactly the parked waiters. Then it lets those go. */
const finishBarrier = (world, barrier, parties) => {
  const { remaining, state, waiters } = now(barrier.snapshot)
  if (state === "waiting") assert.ok(remaining > 0 && remaining === parties - waiters, "an arrival has no waiter")
  world.spawn(barrier.cancel())
  world.rest()
  return barrier
}

const interruptedWorker = (underCheckpoint) => (world) => {
  const group = WaitGroup.makeUnsafe(1)
  const work = countedWork()
  const worker = world.victim(underCheckpoint(group, work.run))
  const waiter = world.spawn(Effect.all([Fiber.await(worker), group.decrement, group.wait]))
  world.rest()
  assert.equal(now(group.count), 0)
  if (endOf(worker) === "ok") endsAs(waiter, "ok")
  else endsAs(waiter, "CheckpointFailed", ...(work.started === work.finished ? ["ok"] : []))
  return group
}

export const small = {
  ...smallTaskScenarios,
  ...smallStreamScenarios,

  "a latch with an interrupted waiter": (world) => {
    const latch = CountdownLatch.makeUnsafe(1)
    const work = countedWork()
    world.spawn(latch.track(work.run))
    const [stays, leaves] = [world.spawn, world.victim].map((start) => start(work.covered(latch.wait, () => 1)))
    world.rest()
    endsAs(stays, "ok")
    endsAs(leaves, "ok", "interrupted")
    return latch
  },

  "lone waiters are interrupted": (world) => {
    const primitives = [CountdownLatch.makeUnsafe(1), Barrier.makeUnsafe(2)]
    for (const { wait } of primitives) world.victim(wait)
    world.rest()
    assert.equal(now(primitives[1].snapshot).remaining, 2)
    return primitives
  },

  "a timeout races the last count-down": (world) => {
    const latch = CountdownLatch.makeUnsafe(1)
    const work = countedWork()
    world.spawn(Effect.andThen(work.run, latch.countDown))
    const waiter = world.timed(work.covered(latch.waitFor(1), () => 1))
    world.rest()
    endsAs(waiter, "ok", "WaitTimeout")
    return latch
  },

  "an interrupted track": interruptedWorker((group, work) => group.track(work)),
  "an interrupted checkpoint": interruptedWorker((group, work) =>
    Effect.scoped(Effect.andThen(group.checkpoint(), work))
  ),
  "an interrupted fork": interruptedWorker((group, work) => Effect.flatMap(group.fork(work), Fiber.join)),
  "an interrupted immediate fork": interruptedWorker((group, work) =>
    Effect.flatMap(group.fork(work, { startImmediately: true }), Fiber.join)
  ),
  "an interrupted use": interruptedWorker((group, work) =>
    Effect.scoped(Effect.flatMap(group.checkpoint(), ({ use }) => use(work)))
  ),

  "a checkpoint handed to a fork": (world) => {
    const latch = CountdownLatch.makeUnsafe(1)
    const work = countedWork()
    world.spawn(Effect.scoped(Effect.flatMap(latch.checkpoint(), ({ use }) => Effect.forkDetach(use(work.run)))))
    const waiter = world.spawn(work.covered(latch.wait, () => 1))
    world.rest()
    endsAs(waiter, "ok", "CheckpointFailed")
    return latch
  },

  "three settlements race": (world) => {
    const latch = CountdownLatch.makeUnsafe(2)
    const checkpoint = now(latch.reserve())
    const racers = [checkpoint.checkIn, checkpoint.fail(Cause.fail("no")), checkpoint.checkIn].map(world.spawn)
    world.rest()
    assert.deepEqual([racers.filter(valueOf).length, now(latch.count)], [1, 1])
    return latch
  },

  "signals race": (world) => {
    const event = CountdownEvent.makeUnsafe(2)
    const signals = range(3).map(() => world.spawn(event.decrement))
    const waiter = world.spawn(event.wait)
    world.rest()
    assert.deepEqual(
      [signals.filter(valueOf).length, signals.filter((one) => endOf(one) === "AlreadySet").length],
      [1, 1]
    )
    endsAs(waiter, "ok")
    return event
  },

  "a failure races an interrupted waiter": (world) => {
    const group = WaitGroup.makeUnsafe()
    world.spawn(now(group.reserve()).fail(Cause.fail("no")))
    const waiter = world.victim(group.wait)
    world.rest()
    endsAs(waiter, "CheckpointFailed", "interrupted")
    return group
  },

  "cancel races a fork": (world) => {
    const latch = CountdownLatch.makeUnsafe(1)
    const parent = world.spawn(
      Effect.flatMap(latch.fork(Effect.never), (fork) => Effect.andThen(Fiber.await(fork), latch.wait))
    )
    world.spawn(latch.cancel())
    world.rest()
    endsAs(parent, "Cancelled")
    return latch
  },

  "a fast failure races a fork": (world) => {
    const group = WaitGroup.makeUnsafe(0, { onFailure: "failFast" })
    world.spawn(group.track(Effect.fail("no")))
    world.spawn(Effect.flatMap(group.fork(Effect.never), Fiber.await))
    world.rest()
    assert.equal(now(Effect.flip(group.tryWait)).reason.total, 1)
    return group
  },

  "work races a drain": (world) => {
    const barrier = ShutdownBarrier.makeUnsafe()
    const work = countedWork()
    const submit = world.spawn(barrier.background(work.run))
    const drain = world.spawn(Effect.map(barrier.drain({ grace: Infinity }), () => work.finished))
    world.rest()
    assert.deepEqual([endOf(submit), work.started], valueOf(drain) === 1 ? ["ok", 1] : ["AlreadyShutdown", 0])
    return barrier
  },

  "the grace period races the last job": (world) => {
    const barrier = ShutdownBarrier.makeUnsafe()
    const work = countedWork()
    const drain = world.timed(Effect.andThen(barrier.background(work.run), barrier.drain({ grace: 1 })))
    world.rest()
    assert.ok(work.finished + valueOf(drain).abandoned.length >= 1, "lost work was not named")
    return barrier
  },

  "an interrupted round": (world) => {
    const pool = PoolBarrier.makeUnsafe(1)
    const work = countedWork()
    const round = Effect.scoped(Effect.flatMap(pool.activate, (active) => active.fork(work.run)))
    const owner = world.victim(work.covered(round, () => 1))
    world.rest()
    endsAs(owner, "ok", "interrupted")
    const next = world.spawn(Effect.scoped(pool.activate))
    world.rest()
    return valueOf(next)
  },

  "a barrier with an interrupted party": (world) => {
    const barrier = Barrier.makeUnsafe(2)
    const parties = [world.spawn(barrier.wait), world.victim(barrier.wait), world.spawn(barrier.wait)]
    world.rest()
    checkPassages(parties.map(valueOf).filter(Boolean), 2, false)
    assert.ok(parties.some(valueOf), "two parties were there")
    return finishBarrier(world, barrier, 2)
  },

  "a timeout races the trip": (world) => {
    const barrier = Barrier.makeUnsafe(2)
    const parties = [world.timed(barrier.waitFor(1)), world.spawn(barrier.wait)]
    world.rest()
    checkPassages(parties.map(valueOf).filter(Boolean), 2, true)
    return finishBarrier(world, barrier, 2)
  },

  "a reset races two rounds": (world) => {
    const barrier = Barrier.makeUnsafe(2)
    const passages: Array<unknown> = []
    const pass = Effect.exit(Effect.map(barrier.wait, (passage) => passages.push(passage)))
    for (const _ of range(2)) world.spawn(Effect.andThen(pass, pass))
    world.spawn(barrier.reset)
    world.rest()
    checkPassages(passages, 2, true)
    return finishBarrier(world, barrier, 2)
  },

  "an action with an interrupted party": (world) => {
    const action = countedWork()
    const barrier = Barrier.makeUnsafe(2, { action: action.run, onInterrupt: "break" })
    const wait = action.covered(barrier.wait, () => 1)
    const parties = [world.spawn(wait), world.victim(wait)]
    world.rest()
    finishBarrier(world, barrier, 2)
    assert.ok(action.started <= 1)
    for (const party of parties) endsAs(party, "ok", "interrupted", "Broken", "Cancelled")
    return barrier
  },

  "a phaser with an interrupted party": (world) => {
    const phaser = Phaser.makeUnsafe()
    const party = Effect.scoped(Effect.flatMap(phaser.register(), ({ wait }) => wait))
    const [stays, leaves] = [world.spawn(party), world.victim(party)]
    world.rest()
    endsAs(stays, "ok", ...(endOf(leaves) === "ok" ? [] : ["Broken"]))
    checkPassages([stays, leaves].map(valueOf).filter(Boolean), 2, false)
    return phaser
  },

  "a party leaves as another times out": (world) => {
    const phaser = Phaser.makeUnsafe({ action: Effect.void })
    const waiter = world.timed(
      Effect.scoped(
        Effect.flatMap(phaser.register(), (party) =>
          Effect.andThen(
            phaser.fork(() => Effect.void),
            party.waitFor(1)
          )
        )
      )
    )
    world.rest()
    endsAs(waiter, "ok", "WaitTimeout", "interrupted")
    if (endOf(waiter) === "ok") assert.deepEqual(valueOf(waiter), { isLeader: true, generation: 0 })
    return phaser
  }
}

export const large = {
  ...largeTaskScenarios,
  ...largeStreamScenarios,

  "forty waiters on a group with nested forks": (world) => {
    const group = WaitGroup.makeUnsafe(1)
    const work = countedWork()
    const nested = (depth) =>
      Effect.andThen(work.run, depth === 0 ? Effect.void : Effect.flatMap(group.fork(nested(depth - 1)), Fiber.await))
    world.spawn(Effect.all([group.fork(nested(2)), group.fork(nested(2)), group.decrement, group.wait]))
    const starts = [world.spawn, world.victim, world.timed]
    const waiters = range(40).map((index) =>
      starts[index % 3](work.covered(group.waitFor(index % 3 === 2 ? 1 : Infinity), () => 6))
    )
    world.rest()
    waiters.forEach((waiter, index) => endsAs(waiter, "ok", ["ok", "interrupted", "WaitTimeout"][index % 3]))
    return group
  },

  "seven users on a barrier of three with an action": (world) => {
    let running = 0
    const action = Effect.all([
      Effect.sync(() => assert.equal(running++, 0)),
      Effect.yieldNow,
      Effect.sync(() => running--)
    ])
    const barrier = Barrier.makeUnsafe(3, { action })
    const passages: Array<unknown> = []
    const user = (wait) =>
      Effect.replicateEffect(
        Effect.map(wait, (passage) => passages.push(passage)),
        3
      )
    const users = range(7).map((index) =>
      index < 2 ? world.timed(user(barrier.waitFor(1))) : world.spawn(user(barrier.wait))
    )
    world.rest()
    checkPassages(passages, 3, true)
    finishBarrier(world, barrier, 3)
    for (const one of users) endsAs(one, "ok", "WaitTimeout", "Cancelled")
    return barrier
  },

  "parties that join and leave over four phases": (world) => {
    const phaser = Phaser.makeUnsafe({ action: Effect.yieldNow })
    const passages: Array<any> = []
    const stay = (phases) => (party) =>
      Effect.replicateEffect(
        Effect.map(party.wait, (one) => passages.push(one)),
        phases
      )
    const owner = world.spawn(
      Effect.gen(function* () {
        const party = yield* phaser.register()
        for (const phases of [4, 1, 2, 1]) yield* Effect.andThen(phaser.fork(stay(phases)), stay(1)(party))
      }).pipe(Effect.scoped, Effect.awaitAllChildren)
    )
    const outsider = world.spawn(phaser.awaitPhase(3))
    world.rest()
    for (const fiber of [owner, outsider]) endsAs(fiber, "ok")
    for (const [generation, parties] of [2, 3, 3, 4].entries()) {
      const group = passages.filter((passage) => passage.generation === generation)
      assert.equal(group.length, parties)
      checkPassages(group, parties, true)
    }
    return phaser
  },

  "three rounds on a pool, the last interrupted": (world) => {
    const pool = PoolBarrier.makeUnsafe(3, { onFailure: "failFast" })
    const work = countedWork()
    const rounds: Array<any> = []
    const round = Effect.flatMap(pool.activate, (active) => {
      rounds.push(active)
      return Effect.andThen(
        Effect.replicateEffect(active.fork(work.run), 3),
        work.covered(active.wait, () => 3 * rounds.length)
      )
    }).pipe(Effect.scoped)
    endsAs(rested(world, world.spawn(Effect.replicateEffect(round, 2))), "ok")
    endsAs(rested(world, world.victim(round)), "ok", "interrupted")
    return rounds
  }
}

const rested = (world, fiber) => {
  world.rest()
  return fiber
}
