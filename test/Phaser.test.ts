import { assert, it } from "@effect/vitest"
import { Deferred, Effect, Exit, Fiber, Scope } from "effect"
import { Phaser } from "effect-barriers"
import {
  assertBlocked,
  assertBrokenByOwnAction,
  assertInterrupted,
  blockedIn,
  defectOf,
  failsWith,
  heldWork,
  park,
  pendingLabels,
  range,
  reasonOf,
  timeOut,
  turns
} from "./support/helpers.ts"

const test = (name, body) => it.effect(name, () => Effect.gen(body) as Effect.Effect<void>)

const withParties = Effect.fnUntraced(function* (labels: string, options?) {
  const phaser = yield* Phaser.make(options)
  const parties = yield* Effect.forEach(labels.split(""), (label) => join(phaser, label))
  return [phaser, ...parties] as Array<any>
})

const join = Effect.fnUntraced(function* (phaser, label) {
  const scope = yield* Scope.make()
  const party = yield* Scope.provide(phaser.register({ label }), scope)
  return { ...party, leave: (exit = Exit.void) => Scope.close(scope, exit) }
})

test("parties pass each phase together, with one leader", function* () {
  const [, ...parties] = yield* withParties("abc")
  for (const generation of range(3)) {
    const passages = yield* Effect.forEach(parties, ({ wait }) => wait, { concurrency: 3 })
    assert.sameDeepMembers(
      passages,
      [true, false, false].map((isLeader) => ({ isLeader, generation }))
    )
  }
})

test("a party arrives at most once in a phase, and pending names those that have not", function* () {
  const [phaser, a, b] = yield* withParties("abc")
  assert.deepStrictEqual(yield* Effect.all([a.arrive, a.arrive]), [0, 0])
  yield* Effect.all([park(phaser, a.wait), park(phaser, b.wait), park(phaser, b.wait)])
  assert.deepStrictEqual(yield* pendingLabels(phaser), ["c"])
  assert.deepInclude(yield* phaser.snapshot, { state: "waiting", remaining: 1, waiters: 3 })
})

test("a waiter leads when the last arrival does not wait", function* () {
  const [phaser, a, b] = yield* withParties("ab")
  const waiter = yield* park(phaser, a.wait)
  assert.strictEqual(yield* b.arrive, 0)
  assert.deepStrictEqual(yield* Fiber.join(waiter), { isLeader: true, generation: 0 })
  assert.deepStrictEqual(yield* pendingLabels(phaser), ["a", "b"])
})

test("a party that joins during a phase is waited for", function* () {
  const [phaser, a, b] = yield* withParties("ab")
  const waiter = yield* park(phaser, a.wait)
  const late = yield* join(phaser, "late")
  yield* Effect.all([b.arrive, assertBlocked(phaser, waiter), late.arrive, Fiber.join(waiter)])
})

test("leaving with success ends the phase if the rest have arrived, and not before", function* () {
  const [phaser, a, b, c, d] = yield* withParties("abcd")
  const waiter = yield* park(phaser, a.wait)
  yield* Effect.all([b.arrive, b.leave(), c.leave(), assertBlocked(phaser, waiter), d.leave(), Fiber.join(waiter)])
  assert.deepStrictEqual(yield* a.wait, { isLeader: true, generation: 1 })
})

test("leaving with a failure breaks it, even as the last one missing", function* () {
  const [phaser, a, b] = yield* withParties("ab")
  const waiters = [yield* park(phaser, a.wait), yield* park(phaser, phaser.awaitPhase(0))]
  yield* b.leave(Exit.fail("no"))
  for (const wait of [...waiters.map(Fiber.join), a.wait, a.arrive, phaser.awaitPhase(0)]) {
    assert.strictEqual((yield* reasonOf("Broken", wait)).label, "b")
  }
})

test("a timeout or an interruption withdraws the arrival that the wait made, but not one from arrive", function* () {
  const [phaser, a, b] = yield* withParties("abc")
  assert.deepStrictEqual(
    (yield* timeOut(phaser, a)).pending.map(({ label }) => label),
    ["b", "c"]
  )
  yield* Effect.all([b.arrive, Effect.flatMap(park(phaser, b.wait), Fiber.interrupt)])
  assert.deepStrictEqual(yield* pendingLabels(phaser), ["a", "c"])

  const [first, second] = [yield* park(phaser, a.wait), yield* park(phaser, a.wait)]
  yield* Fiber.interrupt(first)
  assert.deepStrictEqual(yield* pendingLabels(phaser), ["c"])
  yield* Fiber.interrupt(second)
  assert.deepStrictEqual(yield* pendingLabels(phaser), ["a", "c"])
})

test("an outsider waits for a past, present or future phase without taking part", function* () {
  const [phaser, a] = yield* withParties("a")
  const [present, future] = [yield* park(phaser, phaser.awaitPhase(0)), yield* park(phaser, phaser.awaitPhase(1))]
  yield* Fiber.interrupt(yield* park(phaser, phaser.awaitPhase(9)))
  yield* Effect.all([a.wait, Fiber.join(present), phaser.awaitPhase(0), assertBlocked(phaser, future)])
  yield* Effect.andThen(a.leave(), Fiber.join(future))
  assert.strictEqual((yield* phaser.snapshot).waiters, 0)
  assert.instanceOf(yield* defectOf(phaser.awaitPhase(-1)), RangeError)
})

test("the action runs before parties and outsiders go on, however the phase ended", function* () {
  let action = heldWork()
  const [phaser, a, b, c] = yield* withParties("abc", { action: Effect.suspend(() => action.run) })
  for (const [generation, end] of [Effect.all([b.arrive, c.arrive]), Effect.all([b.arrive, c.leave()])].entries()) {
    action = heldWork()
    const waiters = [yield* park(phaser, a.wait), yield* park(phaser, phaser.awaitPhase(generation))]
    yield* Effect.all([end, action.started, ...waiters.map((waiter) => assertBlocked(phaser, waiter))])
    yield* Effect.andThen(action.finish, Fiber.joinAll(waiters))
  }
})

test("the action does not run for a phase in which nobody arrived", function* () {
  let runs = 0
  const [phaser, a] = yield* withParties("a", { action: Effect.sync(() => runs++) })
  yield* Effect.all([a.arrive, a.leave(), phaser.awaitPhase(1)])
  assert.strictEqual(runs, 1)
})

test("a failed action breaks it, and its phase never ends for outsiders", function* () {
  const [phaser, a] = yield* withParties("a", { action: Effect.fail("no") })
  yield* Effect.all([reasonOf("Broken", a.wait), reasonOf("Broken", phaser.awaitPhase(0))])
})

for (const [how, block] of Object.entries(blockedIn)) {
  for (const [what, wait] of Object.entries({
    "a party's wait": (_, party) => party.wait,
    "a party's waitFor": (_, party) => party.waitFor(1000),
    "its own phase": (phaser) => phaser.awaitPhase(0),
    "a later phase": (phaser) => phaser.awaitPhase(1)
  })) {
    test(`an action that is blocked in ${what} ${how} dies and breaks it`, function* () {
      const [phaser, a] = yield* withParties("a", { action: Effect.suspend(() => block(wait(phaser, a))) })
      yield* Effect.andThen(assertBrokenByOwnAction(a.wait), reasonOf("Broken", phaser.awaitPhase(0)))
    })
  }
}

test("an action can await a phase that has ended", function* () {
  let runs = 0
  const action = Effect.suspend(() => (runs++ === 0 ? Effect.void : phaser.awaitPhase(0)))
  const [phaser, a] = yield* withParties("a", { action })
  assert.strictEqual((yield* Effect.andThen(a.wait, a.wait)).generation, 1)
})

test("an action can detach a fiber that awaits its phase", function* () {
  const ended = Deferred.makeUnsafe<any, any>()
  const detach = Effect.suspend(() => Effect.forkDetach(Deferred.into(phaser.awaitPhase(0), ended)))
  const [phaser, a] = yield* withParties("a", { action: Effect.andThen(detach, turns()) })
  yield* Effect.andThen(a.wait, Deferred.await(ended))
})

test("generation counts the phases without taking part", function* () {
  const [phaser, a, b] = yield* withParties("ab")
  const seen = yield* Effect.forEach([a, b, a, b], (party) => Effect.andThen(party.arrive, phaser.generation))
  assert.deepStrictEqual(seen, [0, 1, 1, 2])
})

test("bad input is a defect that names the argument, and nobody joins or arrives", function* () {
  const [phaser, a] = yield* withParties("a")
  const work = () => Effect.void
  for (const [misuse, Class, message] of [
    [phaser.fork(Effect.void), TypeError, /function/],
    [phaser.fork(undefined), TypeError, /function/],
    [phaser.fork(work, "label"), TypeError, /options/],
    [phaser.fork(work, { scope: {} }), TypeError, /scope/],
    [phaser.fork(work, { label: 7 }), TypeError, /label/],
    [phaser.register("label"), TypeError, /options/],
    [phaser.cancel(7), TypeError, /reason/],
    [phaser.awaitPhase(NaN), RangeError, /awaitPhase/],
    [a.waitFor(NaN), RangeError, /waitFor/],
    [Phaser.make("crawl" as any), TypeError, /options/],
    [Phaser.make({ action: work as any }), TypeError, /action/]
  ] as const) {
    const error = yield* defectOf(misuse)
    assert.instanceOf(error, Class)
    assert.match(error.message, message)
  }
  assert.deepStrictEqual(yield* pendingLabels(phaser), ["a"])
  assert.deepStrictEqual(yield* a.wait, { isLeader: true, generation: 0 })
})

test("it prints its kind, name, state and the parties that are missing", function* () {
  const [phaser, a] = yield* withParties("abc", { name: "crawl" })
  yield* a.arrive
  assert.deepStrictEqual(JSON.parse(JSON.stringify(phaser)), {
    _id: "Phaser",
    name: "crawl",
    state: "waiting",
    count: 2
  })
})

test("fork registers before the fiber starts, and a fiber interrupted before its first step breaks it", function* () {
  const [phaser, a] = yield* withParties("a")
  const fiber = yield* phaser.fork((party) => party.wait)
  assert.strictEqual((yield* a.wait).generation, (yield* Fiber.join(fiber)).generation)
  yield* Fiber.interrupt(yield* phaser.fork((party) => party.wait))
  yield* reasonOf("Broken", a.wait)
})

test("cancel fails waits and interrupts forks", function* () {
  const [phaser, a] = yield* withParties("a")
  const fork = yield* phaser.fork(() => Effect.never)
  const waiter = yield* park(phaser, a.wait)
  assert.deepStrictEqual([yield* phaser.cancel(), yield* phaser.cancel()], [true, false])
  yield* Effect.all([
    failsWith("Cancelled", Fiber.join(waiter)),
    assertInterrupted(fork),
    failsWith("Cancelled", a.wait)
  ])
})

test("a party that registered under its parent's scope breaks it by dying", function* () {
  const [phaser, a] = yield* withParties("a")
  yield* Fiber.await(yield* Effect.forkChild(Effect.andThen(phaser.register(), Effect.die("no"))))
  yield* reasonOf("Broken", a.wait)
})

test("using a party that has left is a defect", function* () {
  const [, a] = yield* withParties("a")
  yield* a.leave()
  for (const use of [a.wait, a.arrive]) assert.match((yield* defectOf(use)).message, /party "a" has left/)
})

test("the layer provides it under its key", function* () {
  const snapshot = Phaser.Phaser.use((phaser) => phaser.snapshot)
  assert.strictEqual((yield* Effect.provide(snapshot, Phaser.layer({ name: "crawl" }))).name, "crawl")
})
