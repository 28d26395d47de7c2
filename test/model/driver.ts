/** Runs one program on a primitive and on its model, and compares them after every step. */
import { assert } from "@effect/vitest"
import { Cause, Deferred, Effect, Exit, Fiber, Result, Scope } from "effect"
import { alarmClock, eventually } from "../support/helpers.ts"

/** An exit in the models' words. */
const describe = (exit) => {
  if (Exit.isSuccess(exit)) return exit.value
  if (Cause.hasInterruptsOnly(exit.cause)) return "interrupted"
  const error: any = Cause.squash(exit.cause)
  const { reason } = error
  if (reason?._tag === "CheckpointFailed") return `failed ${reason.failures.map(({ label }) => label).join()}`
  if (reason?._tag === "InsufficientCheckpoints") return `issued ${reason.issued} of ${reason.expected}`
  return reason?._tag ?? error._tag ?? error.name
}

const attempt = (effect) => Effect.map(Effect.exit(effect), describe)
const pick = (list, index) => list[index % list.length]

export const runProgram = Effect.fnUntraced(function* (self, model, program) {
  const isPhaser = "register" in self
  let waiters: Array<any> = []
  let held: Array<any> = []
  let labels = 0
  /** What a fiber inherits from each job that has run, open or not. */
  const contexts = new Map<string, any>()

  const take = Effect.fnUntraced(function* (how) {
    const label = `c${labels++}`
    const end = Deferred.makeUnsafe<void, string>()
    const ready = Deferred.makeUnsafe<any>()
    const note = Effect.map(Effect.context(), (context) => contexts.set(label, context))
    const work = (party?) => Effect.all([note, Deferred.succeed(ready, party), Deferred.await(end)], { discard: true })
    const scope = yield* Scope.make()
    const taking = {
      reserve: () => self.reserve({ label }),
      checkpoint: () => Scope.provide((isPhaser ? self.register : self.checkpoint)({ label }), scope),
      fork: () => self.fork(isPhaser ? work : work(), { label }),
      track: () =>
        Effect.flatMap(Effect.forkChild(self.track(work(), { label })), (fiber) =>
          Effect.as(Effect.raceFirst(Deferred.await(ready), Fiber.join(fiber)), fiber)
        )
    }
    const exit: any = yield* Effect.exit(taking[how]())
    assert.strictEqual(Exit.isSuccess(exit) ? undefined : describe(exit), model.take(label))
    if (Exit.isFailure(exit)) return

    const taken = exit.value
    const settle = (ending) => {
      const result = { succeed: Exit.void, fail: Exit.fail("no"), interrupt: Exit.interrupt() }[ending]
      if (how === "reserve") return Effect.exit(taken.use(result))
      if (how === "checkpoint") return Scope.close(scope, result)
      if (ending === "interrupt") return Fiber.interrupt(taken)
      return Effect.andThen(Deferred.done(end, result), Fiber.await(taken))
    }
    const fork = how === "fork" ? taken : undefined
    const party = isPhaser && fork && !model.refusesForks ? yield* Deferred.await(ready) : taken
    held.push({ label, settle, fork, party, dismissed: fork && model.refusesForks })
  })

  const startWait = Effect.fnUntraced(function* (index, timed) {
    if (isPhaser && held.length === 0) return
    const [waitable, party] = isPhaser ? [pick(held, index).party, pick(held, index).label] : [self]
    const alarm = timed ? alarmClock() : undefined
    const fiber = yield* Effect.forkChild(alarm ? alarm.provide(waitable.waitFor(1000)) : waitable.wait)
    const waiter = { fiber, alarm, party }
    waiters.push(waiter)
    model.wait(waiter)
    model.wake()
    if ("expected" in waiter) return
    const parked = ({ waiters }) => waiters >= model.waiters.length || fiber.pollUnsafe() !== undefined
    yield* eventually(self.snapshot, parked)
  })

  const addUnder = Effect.fnUntraced(function* (jobs: Array<string>, index) {
    const job = pick(
      jobs.filter((label) => contexts.has(label)),
      index
    )
    if (job === undefined) return
    const how = pick(["spawn", "reserve", "fork", "track"], index + labels)
    model.caller = job
    yield* Effect.provideContext(how === "spawn" ? callMember(how, 1) : take(how), contexts.get(job))
    model.caller = undefined
  })

  const steps = {
    reserve: () => take("reserve"),
    checkpoint: () => take("checkpoint"),
    fork: () => take("fork"),
    track: () => take("track"),
    wait: (index) => startWait(index, false),
    waitFor: (index) => startWait(index, true),
    giveUp: Effect.fnUntraced(function* (index) {
      const waiter = pick(waiters, index)
      if (waiter === undefined) return
      model.leave(waiter)
      waiter.expected = waiter.alarm ? "WaitTimeout" : "interrupted"
      if (waiter.alarm) waiter.alarm.ring()
      else yield* Fiber.interrupt(waiter.fiber)
    }),
    tryWait: Effect.fnUntraced(function* () {
      const looked = Effect.map(self.tryWait, Result.match({ onSuccess: () => "ok", onFailure: (count) => count }))
      assert.strictEqual(yield* attempt(looked), model.tryWait())
    }),
    fromJob: (index) =>
      addUnder(
        held.map(({ label }) => label),
        index
      ),
    fromEndedJob: (index) =>
      addUnder(
        [...contexts.keys()].filter((label) => !model.open.includes(label)),
        index
      ),
    beginDrain: Effect.fnUntraced(function* () {
      const drain = yield* Effect.forkChild(self.drain({ grace: "1 hour" }), { startImmediately: true })
      yield* Effect.all([self.draining, self.count, Fiber.interrupt(drain)])
      model.beginDrain()
    }),
    partyArrives: Effect.fnUntraced(function* (index) {
      const one = pick(held, index)
      if (one !== undefined) assert.strictEqual(yield* attempt(one.party.arrive), model.arrive(one.label))
    })
  }
  for (const ending of ["succeed", "fail", "interrupt"]) {
    steps[ending] = Effect.fnUntraced(function* (index) {
      const one = pick(held, index)
      if (one === undefined) return
      held = held.filter((other) => other !== one)
      yield* one.settle(ending)
      model.settle(one.label, ending !== "succeed")
    })
  }
  const callMember = Effect.fnUntraced(function* (name, amount) {
    const member = name === "cancel" ? self.cancel() : Effect.isEffect(self[name]) ? self[name] : self[name](amount)
    assert.deepStrictEqual(yield* attempt(member), model[name](amount))
  })

  const compare = Effect.gen(function* () {
    model.wake()
    for (const one of held.filter(({ dismissed, fork }) => dismissed || (fork && model.stopping))) {
      assert.strictEqual(describe(yield* Fiber.await(one.fork)), "interrupted")
      held = held.filter((other) => other !== one)
      model.settle(one.label, false)
    }
    model.stopping = false

    const leaders: Array<boolean> = []
    for (const { expected, fiber } of waiters.filter((waiter) => "expected" in waiter)) {
      const result = describe(yield* Fiber.await(fiber)) ?? "ok"
      if (typeof result === "object") leaders.push(result.isLeader)
      assert.strictEqual(typeof result === "object" ? `passed ${result.generation}` : result, expected)
    }
    if (leaders.length > 0) assert.lengthOf(leaders.filter(Boolean), 1)
    waiters = waiters.filter((waiter) => !("expected" in waiter))

    const { pending, remaining, state, waiters: parked } = yield* self.snapshot
    assert.deepStrictEqual(
      { state, remaining, waiters: parked, pending: pending.map(({ label }) => label) },
      model.snapshot()
    )
    for (const fiber of [...waiters.map(({ fiber }) => fiber), ...held.flatMap(({ fork }) => fork ?? [])]) {
      assert.isUndefined(fiber.pollUnsafe())
    }
  })

  for (const [name, argument] of program) {
    yield* name in steps ? steps[name](argument) : callMember(name, argument)
    yield* compare
  }
  yield* self.cancel()
  for (const { settle } of held) yield* settle("succeed")
})
