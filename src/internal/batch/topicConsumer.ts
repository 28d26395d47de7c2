/**
 * The consumer of a topic. The store's list of due batches is only a pointer: each batch itself decides whether its
 * step may start, and puts it under a lease.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import type { StoreError } from "../../Errors.ts"
import { describeFailure } from "../failureText.ts"
import { quote } from "../text.ts"
import { type Due, type Progress, topicHint } from "../store/batchProtocol.ts"
import { randomId } from "../store/names.ts"
import type { StoreReport } from "../store/protocol.ts"
import { batchTitle } from "./runAttempt.ts"
import { type Active, ask, type Client, promptly } from "../store/client.ts"
import type { Lease } from "../store/lease.ts"
import { Session } from "../store/session.ts"

/** How many steps one consumer runs at once. */
const concurrency = 32

type Step<R> = (
  name: string,
  progress: Progress,
  report: StoreReport,
  instance: string
) => Effect.Effect<unknown, unknown, R>

/** A step that this process has started. Its session is for that batch alone, and never for the name's next one. */
class Started {
  readonly session: Session
  readonly #held: string

  constructor(client: Client, name: string, instance: string, { name: held, renewedAt }: Lease) {
    this.session = new Session(client, name, batchTitle(name), instance, "batch")
    this.session.lease.name = this.#held = held
    this.session.lease.renewedAt = renewedAt
    // A step whose lease has expired runs on, since its success still counts.
    this.session.lease.add({ lose() {} })
  }

  finish(end: "succeeded" | "retry" | "interrupted"): Effect.Effect<unknown, StoreError> {
    this.session.lease.clear()
    return this.session.submit(["finishStep", this.#held, end])
  }

  /** If the store does not hear of it, the lease expires. */
  giveBack(end: "retry" | "interrupted"): Effect.Effect<void> {
    return promptly(Effect.ignore(this.finish(end)), undefined)
  }
}

/** Starts the step if it is due. Both operations go in one request, so the instance is the step's. */
const startStep = (client: Client, topic: string, name: string): Effect.Effect<Started | undefined, StoreError> => {
  const asking = new Session(client, name, batchTitle(name), "", "batch")
  return Effect.map(
    Effect.all([asking.submit(["startStep", topic]), asking.submit(["instance"])]),
    ([isDue, { instance }]) => (isDue === true ? new Started(client, name, instance, asking.lease) : undefined)
  )
}

const tryStep = <R>(client: Client, topic: string, name: string, step: Step<R>): Effect.Effect<void, StoreError, R> =>
  Effect.uninterruptibleMask(
    Effect.fnUntraced(function* (restore) {
      // On a fiber of its own, so that a step which the store grants after an interruption is given back.
      const starting = yield* Effect.forkDetach(startStep(client, topic, name), { startImmediately: true })
      const giveBack = Effect.flatMap(Fiber.join(starting), (late) => late?.giveBack("interrupted") ?? Effect.void)
      const started = yield* Effect.onInterrupt(restore(Fiber.join(starting)), () =>
        Effect.forkDetach(Effect.ignore(giveBack))
      )
      if (started === undefined) return
      const summary = Effect.all([started.session.submit(["progress"]), started.session.submit(["report"])])
      const [progress, report] = yield* Effect.onError(restore(summary), () => started.giveBack("interrupted"))

      const exit = yield* Effect.exit(
        restore(Effect.suspend(() => step(name, progress, report, started.session.instance)))
      )
      if (Exit.isSuccess(exit)) return yield* Effect.asVoid(started.finish("succeeded"))
      if (!Cause.hasInterruptsOnly(exit.cause)) {
        const failure = describeFailure({ label: topic, cause: exit.cause })
        yield* Effect.logError(`${batchTitle(name)}: the finishing step failed, and will be tried again:${failure}`)
      }
      // It backs off also after an interruption of its own making, which would otherwise repeat at once.
      yield* started.giveBack("retry")
    })
  )

export const consume = Effect.fnUntraced(function* <R>(
  client: Client,
  topic: string,
  step: Step<R>
): Effect.fn.Return<void, never, R | Scope.Scope> {
  const scope = yield* Effect.scope
  const wanted = Latch.makeUnsafe(true)
  const running = new Set<string>()
  /** Batches that could not be asked. They get another turn after the next poll, not at once. */
  const troubled = new Set<string>()
  let lookedAt = 0
  /** Whether the end of a step should cause another look. */
  let hasBacklog = false
  const consumer: Active = {
    instance: topicHint(topic),
    id: randomId(),
    isBusy: false,
    hint: () => wanted.openUnsafe(),
    tick: (now) => {
      if (now - lookedAt < client.pollMillis) return
      troubled.clear()
      wanted.openUnsafe()
    },
    release() {},
    close() {}
  }

  const start = (name: string): Effect.Effect<unknown, never, R> => {
    running.add(name)
    const trying = Effect.catch(tryStep(client, topic, name, step), (error) => {
      // It was removed, and the name's next batch must get its turn.
      if (error.reason._tag === "Missing") return Effect.void
      troubled.add(name)
      return Effect.logWarning(error.message)
    })
    const done = Effect.sync(() => running.delete(name) && hasBacklog && wanted.openUnsafe())
    return Effect.forkIn(Effect.ensuring(trying, done), scope)
  }

  // An outage is for the next poll to get past, and is logged when it begins.
  let isCutOff = false
  const askWhatIsDue = Effect.matchEffect(
    Effect.suspend(() => ask(client, `say what is due on topic ${quote(topic)}`, client.server.due(topic))),
    {
      onSuccess: (due) => Effect.sync(() => ((isCutOff = false), due)),
      onFailure: (error) => {
        const warning = isCutOff ? Effect.void : Effect.logWarning(`Batch.onFinish: ${error.message}`)
        isCutOff = true
        return Effect.as<Due>({ names: [] })(warning)
      }
    }
  )

  const look = Effect.gen(function* () {
    wanted.closeUnsafe()
    lookedAt = performance.now()
    const due = yield* askWhatIsDue
    const names = due.names.filter((name) => !running.has(name) && !troubled.has(name))
    // Without polls, the consumer plans its next look after each step.
    hasBacklog = names.length > concurrency - running.size || due.waitMillis !== undefined
    for (const name of names.slice(0, concurrency - running.size)) yield* start(name)
    yield* due.waitMillis === undefined ? wanted.await : Effect.timeoutOption(wanted.await, due.waitMillis)
  })

  const setActive = (isActive: boolean): Effect.Effect<void> => Effect.sync(() => client.setActive(consumer, isActive))
  yield* Effect.acquireRelease(setActive(true), () => setActive(false))
  yield* Effect.forkIn(Effect.forever(look), scope)
})
