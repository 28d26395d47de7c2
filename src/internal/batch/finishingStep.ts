/** One try at one batch's finishing step. The batch decides whether the step may start, and puts it under a lease. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { StoreError } from "../../Errors.ts"
import { describeFailure } from "../failureText.ts"
import { configure } from "../input.ts"
import { batchRules } from "../rules/batchRules.ts"
import { stateOf } from "../rules/rules.ts"
import type { StepEnd } from "../store/batchProtocol.ts"
import type { Progress, Summary } from "../store/batchTypes.ts"
import type { Client } from "../store/client.ts"
import { awaitUnlessInterrupted, tellBriefly } from "../store/patience.ts"
import { Session } from "../store/session.ts"
import { anyInstance, roles } from "../store/target.ts"
import type { Transactions } from "../store/transactionProtocol.ts"
import { batchTitle } from "./batchErrors.ts"
import type { Restore } from "./beginAttempt.ts"

/** What one call of `Batch.onFinish` runs. */
export interface StepHandler<R> {
  readonly topic: string
  readonly run: (summary: Summary) => Effect.Effect<unknown, unknown, R>
  /** If given, the step runs in a transaction that also records that it ran. */
  readonly transactions: Transactions | undefined
}

/** A step that this process has started. Its session is for that batch alone, and never for the name's next one. */
class StartedStep {
  readonly session: Session
  readonly #progress: Progress
  /** The lease that the step was started under. The session gets another if this one expires. */
  readonly #firstLease: string

  constructor(session: Session, progress: Progress) {
    this.session = session
    this.#progress = progress
    this.#firstLease = session.lease.id
    // The step has no `onLeaseLost`. It runs on after its lease has expired, since its success still counts.
    session.lease.add({})
    session.updateActive()
  }

  readSummary(): Effect.Effect<Summary, StoreError> {
    const { session } = this
    const { failed, succeeded, total } = this.#progress
    // A step starts only once its batch has ended.
    const state = stateOf(session.tally, configure(batchRules, undefined)) as Summary["state"]
    const summary: Summary = { name: session.target.name, state, total, succeeded, failed, failures: [] }
    if (state === "released") return Effect.succeed(summary)
    // In a request of its own: the store remembers every result of a request that writes, and a report can be large.
    return session.ask(["report"], ({ failures }) => ({ ...summary, failures }))
  }

  #submitEnd(end: StepEnd): Effect.Effect<unknown, StoreError> {
    this.session.lease.clear()
    return this.session.submit(["finishStep", this.#firstLease, end])
  }

  succeed(): Effect.Effect<void, StoreError> {
    return Effect.asVoid(awaitUnlessInterrupted(this.session, this.#submitEnd("succeeded")))
  }

  /** Leaves the step to be started again. If the store does not hear of that, the lease expires. */
  giveBack(end: "retry" | "interrupted"): Effect.Effect<void> {
    return tellBriefly(this.session.client, this.#submitEnd(end))
  }
}

/** Asks now. The operations go in one request, so the progress and the instance are those of the step's batch. */
const startIfDue = (
  client: Client,
  topic: string,
  name: string
): Effect.Effect<StartedStep | undefined, StoreError> => {
  const session = new Session(client, { name, title: batchTitle(name), instance: anyInstance, role: roles.step })
  const answers = Effect.all({
    started: session.submit(["startStep", topic]),
    progress: session.submit(["progress"]),
    bound: session.submit(["instance"], ({ instance }) => session.bindTo(instance))
  })
  return Effect.map(answers, ({ progress, started }) =>
    started === true ? new StartedStep(session, progress) : undefined
  )
}

/** Awaits `starting` on a fiber of its own, so that a step which the store grants after an interruption is given back. */
const awaitStart = Effect.fnUntraced(function* (
  starting: Effect.Effect<StartedStep | undefined, StoreError>,
  restore: Restore
): Effect.fn.Return<StartedStep | undefined, StoreError> {
  const fiber = yield* Effect.forkDetach(starting, { startImmediately: true })
  const giveBack = Effect.flatMap(Fiber.join(fiber), (late) => late?.giveBack("interrupted") ?? Effect.void)
  return yield* Effect.onInterrupt(restore(Fiber.join(fiber)), () => Effect.forkDetach(Effect.ignore(giveBack)))
})

const runHandler = <R>(
  { run, transactions }: StepHandler<R>,
  { session }: StartedStep,
  summary: Summary
): Effect.Effect<unknown, unknown, R> => {
  const work = Effect.suspend(() => run(summary))
  if (transactions === undefined) return work
  return transactions.commitOnce({ title: session.target.title, instance: session.instance }, work, () => {})
}

/** Runs the step of the batch with this name, if it is due. */
export const tryStep = <R>(client: Client, handler: StepHandler<R>, name: string): Effect.Effect<void, StoreError, R> =>
  Effect.uninterruptibleMask(
    Effect.fnUntraced(function* (restore) {
      const step = yield* awaitStart(startIfDue(client, handler.topic, name), restore)
      if (step === undefined) return
      const summary = yield* Effect.onError(restore(step.readSummary()), () => step.giveBack("interrupted"))

      const exit = yield* Effect.exit(restore(runHandler(handler, step, summary)))
      if (Exit.isSuccess(exit)) return yield* step.succeed()
      if (!Cause.hasInterruptsOnly(exit.cause)) {
        const failure = describeFailure({ label: handler.topic, cause: exit.cause })
        yield* Effect.logError(`${batchTitle(name)}: the finishing step failed, and will be tried again:${failure}`)
      }
      // An interruption backs off too, since a handler that interrupts itself would otherwise be repeated at once.
      yield* step.giveBack("retry")
    })
  )
