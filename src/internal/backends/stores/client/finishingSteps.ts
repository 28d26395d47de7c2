/**
 * The consumer of a topic. The store's list of due batches is only a pointer: each batch itself decides whether its
 * step may start, and puts it under a lease.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import type { StoreError } from "../../../../Errors.ts"
import { describeFailure } from "../../../failureText.ts"
import { type Due, type Progress, topicHint } from "../batchProtocol.ts"
import { randomId } from "../names.ts"
import type { StoreReport } from "../protocol.ts"
import { batchTitle } from "./attempts.ts"
import { type Active, ask, type Client, promptly } from "./client.ts"
import { Session } from "./session.ts"

/** How many steps one consumer runs at once. */
const concurrency = 32

type Step<R> = (name: string, progress: Progress, report: StoreReport) => Effect.Effect<unknown, unknown, R>

const tryStep = <R>(
  client: Client,
  topic: string,
  name: string,
  step: Step<R>
): Effect.Effect<unknown, StoreError, R> =>
  Effect.uninterruptibleMask((restore) => {
    const title = batchTitle(name)
    const session = new Session(client, name, title, "", "batch")
    let held: string | undefined
    let isOver = false
    const finish = (end: "succeeded" | "retry" | "interrupted"): Effect.Effect<unknown, StoreError> => {
      session.lease.clear()
      return held === undefined ? Effect.void : session.submit(["finishStep", held, end])
    }
    const starting = session.submit(["startStep", topic], (isDue) => {
      if (isDue !== true) return undefined
      held = session.lease.name
      if (isOver) return void finish("interrupted")
      // A step whose lease has expired runs on, since its success still counts.
      session.lease.add({ lose() {} })
      return Effect.all([session.submit(["progress"]), session.submit(["report"])])
    })
    let hasRun = false
    const running = Effect.flatMap(starting, (summary) =>
      summary === undefined
        ? Effect.void
        : Effect.flatMap(summary, ([progress, report]) => ((hasRun = true), step(name, progress, report)))
    )
    return Effect.matchCauseEffect(restore(running), {
      onSuccess: () => finish("succeeded"),
      onFailure: (cause) => {
        isOver = true
        if (!hasRun)
          return Effect.andThen(
            promptly(Effect.ignore(finish("interrupted")), undefined),
            Effect.failCause(cause as Cause.Cause<StoreError>)
          )
        // It backs off also after an interruption of its own making, which would otherwise repeat at once.
        const retrying = promptly(Effect.ignore(finish("retry")), undefined)
        if (Cause.hasInterruptsOnly(cause)) return retrying
        const failure = describeFailure({ label: topic, cause })
        return Effect.andThen(
          Effect.logError(`${title}: the finishing step failed, and will be tried again:${failure}`),
          retrying
        )
      }
    })
  })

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
      troubled.add(name)
      return error.reason._tag === "Missing" ? Effect.void : Effect.logWarning(error.message)
    })
    const done = Effect.sync(() => running.delete(name) && hasBacklog && wanted.openUnsafe())
    return Effect.forkIn(Effect.ensuring(trying, done), scope)
  }

  const look = Effect.gen(function* () {
    wanted.closeUnsafe()
    lookedAt = performance.now()
    // An outage is for the next poll to get past.
    const due = yield* Effect.orElseSucceed(ask(client, "say what is due", client.server.due(topic)), (): Due => ({
      names: []
    }))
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
