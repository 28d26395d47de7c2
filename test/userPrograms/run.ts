/** Runs one program to its end, and returns its history and the promises that were broken. */
import { Cause, Clock, Context, Effect, Exit, type Fiber, Logger, Queue, Scope } from "effect"
import { setImmediate, setTimeout } from "node:timers/promises"
import type { Backend, Connection } from "./backends.ts"
import { virtualClock } from "./clock.ts"
import { History } from "./history.ts"
import { interpreter } from "./interpreter.ts"
import { hangs, isOpen, type Trial, verdict } from "./oracle.ts"
import type { Action, Program } from "./program.ts"
import type { Subject } from "./subjects.ts"

const quietTurns = 8

export const runProgram = async (backend: Backend, connection: Connection, subject: Subject, program: Program) => {
  const history = new History()
  const trial: Trial = { history, subject, program, isStore: backend.isStore }
  const { advance, clock } = virtualClock()
  const logger = Logger.make(({ cause, message }) => {
    const line = `${[message].flat().join(" ")} ${Cause.pretty(cause)}`
    history.logs.push(line)
    history.note(`log: ${line.replaceAll(/\s+/g, " ").slice(0, 160)}`)
  })
  const scope = Scope.makeUnsafe()
  const services = Context.make(Clock.Clock, clock).pipe(
    Context.add(Logger.CurrentLoggers, new Set([logger])),
    Context.add(Scope.Scope, scope)
  ) as Context.Context<any>
  const [start, finish] = [Effect.runForkWith(services), Effect.runPromiseWith(services)]

  const size = subject.letGo ? 1 : program.size
  const options = subject.kind === "barrier" ? {} : { onFailure: program.onFailure }
  const made = await finish(connection.make(subject.kind, size, options))
  const handles = subject.open ? [await finish(subject.open(made[0]))] : made

  const fibers = new Set<Fiber.Fiber<any, any>>()
  const adopt = (fiber: Fiber.Fiber<any, any>) => {
    fibers.add(fiber)
    fiber.addObserver(() => fibers.delete(fiber))
  }
  const jobs = await finish(Queue.unbounded<Effect.Effect<any, any, any>>())
  const consumer = start(
    Effect.forever(
      Effect.flatMap(Queue.take(jobs), (job) => Effect.map(Effect.forkDetach(job, { uninterruptible: true }), adopt))
    )
  )
  const { dropUnstarted, root, run } = interpreter({ ...trial, connection, handles, scope, jobs, adopt })

  /** Lets everything happen that needs no timer. On a store, a snapshot comes back after the requests before it. */
  const settle = async () => {
    for (let seen = -1; seen !== history.events.length;) {
      seen = history.events.length
      for (let turn = 0; turn < quietTurns; turn++) {
        if (backend.isStore && turn % 4 === 0) await Promise.all(handles.map(({ snapshot }) => finish(snapshot)))
        await setImmediate()
      }
    }
  }
  const runOutOfTimers = async () => {
    do {
      if (program.pace === "unhurried") await settle()
      else for (let turn = 0; turn < program.pace; turn++) await setImmediate()
    } while (advance() || (program.pace !== "unhurried" && (await settle(), advance())))
  }
  /** Runs on until there are no complaints, and returns those that outlast the back end's patience. */
  const outlast = async (complaints: () => Array<string>, prod = () => {}) => {
    for (let waited = 0; ; waited++) {
      prod()
      await runOutOfTimers()
      dropUnstarted()
      const left = complaints()
      if (left.length === 0 || waited > 5 + backend.patienceMillis / 10) return left
      if (waited > 5) await setTimeout(10)
    }
  }
  const interruptAll = () =>
    outlast(
      () => (fibers.size > 0 || history.works.some(isOpen) ? ["hang: the program cannot be interrupted"] : []),
      () => Array.from(fibers).forEach((fiber) => fiber.interruptUnsafe())
    )
  const onEachHandle = (action: (handle: number) => Action) =>
    handles.map((_, handle) => start(run({ around: [], action: action(handle) })))

  const phases = [
    () => {
      // The main fiber stays, or its forks would end with it.
      adopt(start(Effect.andThen(Effect.forEach(program.steps, run), Effect.never)))
      return outlast(() => hangs(trial))
    },
    () => {
      history.note("-- what is still stuck is interrupted")
      root.isCut = true
      return interruptAll()
    },
    () => {
      history.note("-- the last waits")
      adopt(start(run({ around: [], action: { is: "letGo", handle: 0, millis: 50 } })))
      onEachHandle((handle) => ({ is: "wait", handle })).forEach(adopt)
      return outlast(() => hangs(trial))
    },
    interruptAll,
    () => {
      // A wait that lacks counts or parties tells of the failures so far only when it times out.
      const last = onEachHandle((handle) => ({ is: "waitFor", handle, millis: 1 }))
      return outlast(() => (last.every((fiber) => fiber.pollUnsafe()) ? [] : ["hang: waitFor outlasts its limit"]))
    }
  ]
  let broken: Array<string> = []
  for (const phase of phases) if (broken.length === 0) broken = await phase()

  root.isCut = true
  for (const fiber of [consumer, ...fibers]) fiber.interruptUnsafe()
  const closing = start(Scope.close(scope, broken.length === 0 ? Exit.void : Exit.interrupt()))
  handles.length = 0
  const unclosed = await outlast(() => (closing.pollUnsafe() ? [] : ["hang: the scope does not close"]))
  return { history, broken: broken.length > 0 ? broken : [...unclosed, ...verdict(trial)] }
}
