// Stops a worker before each of its atomic operations in turn. A throw from that operation stands for its termination.
import { assert, describe, it } from "@effect/vitest"
import { Effect, Exit, Result } from "effect"
import * as Threads from "effect-barriers/Threads"
import { isSoak } from "../../support/soak.ts"
import { eventually, failedLabels, range, withLogs } from "../../support/helpers.ts"
import { again, startWorker } from "../../support/threads.ts"

const test = (name, body, options = {}) =>
  it.effect(name, () => withLogs(() => Effect.gen(body)) as Effect.Effect<void>, options)

const terminated = new Error("terminated")
const terminate = () => {
  throw terminated
}

/** Runs `work`, and `interfere` just before its write number `step`. Returns whether `work` had that many writes. */
const atWrite = (step: number, interfere: () => void, work: () => void): boolean => {
  const names = ["add", "compareExchange", "exchange", "or", "store"]
  const originals = Object.fromEntries(names.map((name) => [name, Atomics[name]]))
  let writes = 0
  for (const name of names) {
    Atomics[name] = (...args) => {
      if (writes++ === step) {
        Object.assign(Atomics, originals)
        interfere()
      }
      return originals[name](...args)
    }
  }
  try {
    work()
  } catch (error) {
    if (error !== terminated) throw error
  } finally {
    Object.assign(Atomics, originals)
  }
  return writes > step
}

describe("a call that ends while its worker is checking in", () => {
  for (const fate of ["goes on", "is terminated"]) {
    for (const otherChanges of [0, 300]) {
      test(`counts the checkpoint once, if the worker ${fate}, with ${otherChanges} other changes`, function* () {
        // One group for all steps and many laps, so that whatever a step leaves behind adds up.
        const group = yield* Threads.waitGroup()
        const outcomes = new Set()
        for (const _ of range(otherChanges === 0 ? 80 : 1)) {
          for (let step = 0; ; step++) {
            const other = yield* group.reserve({ label: "other" })
            const handle = yield* Threads.share(yield* group.reserve({ label: "job" }))
            const call = Effect.runFork(Effect.never)
            yield* Threads.supervise(handle, call)
            const checkpoint = yield* Threads.attach(structuredClone(handle))
            const endCall = () => {
              for (const _ of range(otherChanges)) Effect.runSync(group.track(Effect.void))
              call.interruptUnsafe()
            }
            const wasReached = atWrite(step, fate === "goes on" ? endCall : terminate, checkpoint.checkInUnsafe)
            endCall()

            assert.deepStrictEqual(yield* group.tryWait, Result.fail(1), `step ${step}`)
            yield* other.checkIn
            const exit = yield* Effect.exit(group.wait)
            if (Exit.isFailure(exit)) assert.deepStrictEqual(yield* failedLabels(exit), ["job"])
            outcomes.add(exit._tag)
            if (!wasReached) break
          }
        }
        assert.sameMembers([...outcomes], ["Failure", "Success"])
      })
    }
  }
})

describe("terminated threads", () => {
  test("leave a primitive whole, however many die in the middle of a change", function* () {
    const group = yield* Threads.waitGroup()
    let count = 0
    for (const _ of range(400)) {
      for (const step of range(5)) {
        atWrite(step, terminate, (yield* again(group)).incrementUnsafe)
        const now = yield* group.count
        assert.oneOf(now - count, [0, 1])
        count = now
      }
    }
    yield* Effect.all([group.reset(2), group.decrement, group.decrement, group.wait])
  })

  test("fail the wait once too many have died unsupervised while settling, until a reset", function* () {
    const group = yield* Threads.waitGroup()
    for (const _ of range(64)) atWrite(1, terminate, (yield* again(yield* group.reserve())).checkInUnsafe)
    yield* (yield* again(yield* group.reserve())).checkIn
    assert.deepStrictEqual(yield* failedLabels(group.wait), ["worker"])
    yield* group.reset(0)
    yield* Effect.andThen((yield* again(yield* group.reserve())).checkIn, group.wait)
  })

  const workers = 600
  test(
    `leave a group usable after ${workers} real terminations in a tight loop of changes`,
    function* () {
      const group = yield* Threads.waitGroup(1)
      for (const _ of range(workers / 2)) {
        const memory = new Int32Array(new SharedArrayBuffer(4))
        const churn = Effect.gen(function* () {
          yield* Effect.replicateEffect(startWorker("churn", group, { memory }), 2)
          yield* eventually(
            Effect.map(Effect.sleep(0), () => Atomics.load(memory, 0)),
            (steps) => steps > 2000
          )
        })
        yield* Effect.andThen(Effect.scoped(churn), group.reset(1))
      }
      yield* Effect.andThen(group.decrement, group.wait)
    },
    { skip: !isSoak, timeout: 600_000 }
  )
})
