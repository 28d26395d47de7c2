/** Turns steps into effects that use the library as a user would, and write down what happens. */
import { Cause, Clock, Deferred, Effect, Exit, Fiber, Option, Queue, type Scope } from "effect"
import { turns } from "../support/helpers.ts"
import type { Connection } from "./backends.ts"
import { Fault, type History, never, type Wait, type Work } from "./history.ts"
import { describeExit } from "./printing.ts"
import { type Action, deferredCount, type Step, type Wrapper } from "./program.ts"
import { Region } from "./region.ts"
import type { Subject } from "./subjects.ts"
import { inScope } from "./takings.ts"

type Run = Effect.Effect<any, any, any>
type Body = (region: Region) => Run

export interface Setting {
  readonly subject: Subject
  readonly connection: Connection
  readonly isStore: boolean
  readonly handles: ReadonlyArray<any>
  readonly history: History
  readonly scope: Scope.Scope
  /** Each job gets a fiber of its own, which starts uninterruptible. */
  readonly jobs: Queue.Queue<Run>
  /** Is told of each fiber that outlives its caller. */
  readonly adopt: (fiber: Fiber.Fiber<any, any>) => void
}

const refusals = ["AlreadySet", "AlreadyShutdown", "TooManyCheckpoints"]
const errorOf = (exit): any => Option.getOrUndefined(Exit.findErrorOption(exit))
const isBareInterruption = (exit) => Exit.isFailure(exit) && Cause.hasInterruptsOnly(exit.cause)
const observed = (effect: Run, observe: (exit: Exit.Exit<any, any>) => void): Run =>
  Effect.onExit(effect, (exit) => Effect.sync(() => observe(exit)))
const pause = (millis: number) => (millis === 0 ? Effect.void : Effect.sleep(millis))

export const interpreter = ({ adopt, connection, handles, history, isStore, jobs, scope, subject }: Setting) => {
  const root = new Region()
  const deferreds = Array.from({ length: deferredCount }, () => Deferred.makeUnsafe<any, any>())
  const forked: Array<{ fiber: Fiber.Fiber<any, any>; region: Region }> = []
  /** How to end the record of each task that waits for a slot. No code of its own runs if it is stopped. */
  const unstarted = new Set<(exit: Exit.Exit<any, any>) => void>()
  const dropUnstarted = () => {
    if (unstarted.size === 0 || (Effect.runSync(handles[0].snapshot) as any).state === "waiting") return
    for (const returned of unstarted) returned(Exit.interrupt())
    unstarted.clear()
  }
  const fault = () => new Fault(history.note(`fault(${history.events.length + 1}) is raised`))

  /** A fiber that ends by itself interrupts its children and its rivals. */
  const asFiber = (region: Region, effect: Run) =>
    observed(effect, (exit) => (region.isCut ||= !isBareInterruption(exit)))

  /** The handler runs only if this fiber was not interrupted itself. */
  const resultOf = (region: Region, effect: Run) =>
    Effect.flatMap(Effect.exit(effect), (exit) => {
      if (Exit.hasInterrupts(exit)) region.cutUpwards()
      return exit
    })

  const runWork = (
    { taking = "directly", via }: Wrapper & { is: "work" },
    handle: number,
    body: Body,
    outer: Region
  ): Run => {
    const primitive = handles[handle]
    const label = `w${history.works.length + 1}`
    const work: Work = {
      label,
      handle,
      forks: [],
      askedAt: history.note(`${label} is asked for: ${via} on handle ${handle}`),
      takenAt: never,
      startedAt: never,
      endedAt: never,
      returnedAt: never,
      isRefused: false,
      isInStream: taking === "stream" || taking === "bufferedStream",
      isDisturbed: false
    }
    history.works.push(work)
    const isTask = subject.kind === "tasks"
    const isFork = isTask || ["fork", "forkNow", "forkInScope", "background"].includes(via)
    const staysWithCaller = !isTask && ["fork", "forkNow", "track", "checkpoint", "use"].includes(via)
    const region = new Region(staysWithCaller ? outer : root, isFork ? work : undefined)
    work.forks = region.forks

    const taken = () => void (work.takenAt = Math.min(work.takenAt, history.note(`${label} has its checkpoint`)))
    const returned = (exit) => {
      work.returnedAt = history.note(`${label} returns: ${describeExit(exit)}`)
      work.outerExit = exit
      work.isRefused = work.takenAt === never && refusals.includes(errorOf(exit)?._tag)
      work.isDisturbed ||= region.isDisturbed
    }
    const ended = (exit) => {
      work.endedAt = history.note(`${label} ends: ${describeExit(exit)}`)
      work.exit = exit
    }
    const effect = Effect.uninterruptibleMask((restore) => {
      work.startedAt = history.note(`${label} starts`)
      work.takenAt = Math.min(work.takenAt, work.startedAt)
      return observed(restore(Effect.suspend(() => body(region))), ended)
    })
    const unlessTaken = (exit) => {
      if (Exit.isSuccess(exit)) return
      work.isDisturbed ||= outer.isDisturbed
      work.forks = [...outer.forks, ...work.forks]
      returned(exit)
    }

    if (isTask) {
      const task = Effect.withFiber((fiber) => {
        unstarted.delete(returned)
        forked.push({ fiber, region })
        fiber.addObserver(returned)
        adopt(fiber)
        // The last phases interrupt what is stuck, which frees slots for more.
        return root.isCut ? Effect.interrupt : asFiber(region, effect)
      })
      return observed(primitive.add(task, { label }), (exit) => {
        if (work.startedAt !== never || work.returnedAt !== never) return
        if (Exit.isSuccess(exit)) return void (taken(), unstarted.add(returned))
        unlessTaken(exit)
        work.isRefused = !isBareInterruption(exit)
      })
    }
    if (isFork) {
      const start = via === "background" && primitive.background ? primitive.background : primitive.fork
      const options = staysWithCaller ? { label, startImmediately: via === "forkNow" } : { label, scope }
      return observed(start(asFiber(region, effect), options), (exit) => {
        if (Exit.isFailure(exit)) return unlessTaken(exit)
        taken()
        forked.push({ fiber: exit.value, region })
        exit.value.addObserver(returned)
        if (!staysWithCaller) adopt(exit.value)
      }).pipe(via === "fork" ? (run) => run : Effect.uninterruptible)
    }
    if (via === "track") return observed(primitive.track(effect, { label }), returned)
    if (via === "checkpoint" || via === "use") {
      // A buffered stream runs the work on a fiber of its own.
      const own = taking === "bufferedStream" ? asFiber(region, effect) : effect
      const rest = (checkpoint) => (taken(), via === "use" ? checkpoint.use(own) : own)
      return observed(inScope[taking](primitive.checkpoint({ label }), rest), returned)
    }

    const consume = (checkpoint): Run => {
      const use = checkpoint.use(asFiber(region, Effect.interruptible(effect)))
      // Only a claim is bound to its consumer. Elsewhere, haste would leave a reserved checkpoint that nobody settles.
      if (via === "handOff" || !isStore) return observed(use, returned)
      region.isCut = true
      return Effect.map(Effect.forkChild(use), (child) => child.addObserver(returned))
    }
    const job = (parcel) =>
      Effect.flatMap(
        connection.receive(parcel),
        Option.match({ onNone: () => Effect.sync(() => returned(Exit.fail("nothing to claim"))), onSome: consume })
      )
    return observed(primitive.reserve({ label }), (exit) => (Exit.isSuccess(exit) ? taken() : unlessTaken(exit))).pipe(
      Effect.flatMap(connection.send),
      Effect.flatMap((parcel) => Queue.offer(jobs, job(parcel))),
      Effect.uninterruptible
    )
  }

  const runWait = (handle: number, name: string, effect: Run): Run =>
    Effect.uninterruptibleMask((restore) => {
      const startedAt = history.note(`${name} on handle ${handle} begins`)
      const wait: Wait = { handle, startedAt, endedAt: never, blamed: [], message: "" }
      history.waits.push(wait)
      return observed(restore(effect), (exit) => {
        const error = errorOf(exit)
        const failures = error?.failures ?? error?.reason?.failures ?? (error?.reason?.label ? [error.reason] : [])
        if (Exit.isSuccess(exit)) wait.outcome = exit.value?.abandoned?.length > 0 ? "abandoned" : "success"
        else wait.outcome = isBareInterruption(exit) ? "interrupted" : (error?._tag ?? describeExit(exit))
        wait.reason = error?.reason?._tag
        wait.blamed = failures.map(({ label }) => label)
        wait.message = error?.message ?? ""
        wait.endedAt = history.note(`the wait from ${startedAt} ends: ${[wait.outcome, ...wait.blamed].join(" ")}`)
      })
    })

  const spanFrom = (event: string) => ({ startedAt: history.note(event), endedAt: never })

  const runAction = (action: Action, region: Region): Run => {
    const handle = "handle" in action ? action.handle % handles.length : 0
    const primitive = handles[handle]
    // A task's wait on its own group is a defect, which fails that task like any other.
    if (subject.kind === "tasks" && region.forks.length > 0 && action.is.startsWith("wait")) return primitive.wait
    switch (action.is) {
      case "sleep":
        return pause(action.millis)
      case "failAfter":
        return Effect.andThen(pause(action.millis), Effect.failSync(fault))
      case "dieAfter":
        return Effect.flatMap(pause(action.millis), () => Effect.die(fault()))
      case "yield":
        return turns(action.turns)
      case "await":
        return resultOf(region, Deferred.await(deferreds[action.deferred]!))
      case "join":
      case "interrupt": {
        const target = forked.at(-1 - action.back)
        if (target === undefined) return Effect.void
        if (action.is === "join") return resultOf(region, Fiber.join(target.fiber))
        target.region.isCut = true
        return Fiber.interrupt(target.fiber)
      }
      case "wait":
        return runWait(handle, "wait", primitive.wait)
      case "waitFor":
        return runWait(handle, "waitFor", primitive.waitFor(action.millis))
      case "cancel": {
        const span = spanFrom("cancel")
        history.cancels.add(span)
        return Effect.map(primitive.cancel(), (hasCancelled) => hasCancelled || history.cancels.delete(span))
      }
      case "reset": {
        if (subject.kind !== "group") return Effect.void
        const span = spanFrom("reset begins")
        history.resets.push(span)
        return observed(primitive.reset(0), () => (span.endedAt = history.note("reset ends")))
      }
      case "letGo": {
        if (subject.letGo === "drain") {
          history.hasLetGo = true
          history.cancels.add(spanFrom("the grace period begins"))
          return runWait(handle, "drain", primitive.drain({ grace: action.millis }))
        }
        if (subject.letGo === undefined || history.hasLetGo) return Effect.void
        history.hasLetGo = true
        history.note("decrement")
        return Effect.uninterruptible(primitive.decrement)
      }
      case "sequence":
        return Effect.forEach(action.steps, (step) => runStep(step, region))
      case "concurrently": {
        const all = new Region(region)
        return Effect.forEach(action.steps, (step) => asFiber(all, runStep(step, all)), { concurrency: "unbounded" })
      }
    }
  }

  const runWrapper = (wrapper: Wrapper, body: Body, region: Region): Run => {
    switch (wrapper.is) {
      case "work":
        return runWork(wrapper, wrapper.handle % handles.length, body, region)
      case "timeout":
      case "timeoutOption":
      case "race":
        return Clock.clockWith((clock) => {
          const limited = new Region(region)
          const deadline = clock.currentTimeMillisUnsafe() + wrapper.millis
          limited.hasExpired = () => clock.currentTimeMillisUnsafe() >= deadline
          const effect = asFiber(limited, body(limited))
          if (wrapper.is === "race") return Effect.race(effect, Effect.sleep(wrapper.millis))
          return wrapper.is === "timeout"
            ? Effect.timeout(effect, wrapper.millis)
            : Effect.timeoutOption(effect, wrapper.millis)
        })
      case "finalizer":
        return Effect.ensuring(
          body(region),
          Effect.flatMap(pause(wrapper.millis), () => (wrapper.dies ? Effect.die(fault()) : Effect.void))
        )
      case "into":
        return Deferred.into(body(region), deferreds[wrapper.deferred]!)
      case "retry":
        return Effect.retry(body(region), { times: 2 })
      case "ignore":
        return Effect.ignore(body(region))
    }
  }

  const runStep = ({ action, around: [first, ...around] }: Step, region: Region): Run =>
    Effect.suspend(() =>
      first ? runWrapper(first, (inner) => runStep({ action, around }, inner), region) : runAction(action, region)
    )

  return { root, dropUnstarted, run: (step: Step) => Effect.exit(runStep(step, root)) }
}
