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
import type { Summary } from "../store/batchTypes.ts"
import { type Client, promptly } from "../store/client.ts"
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
  /** The lease that the step was started under. The session gets another if this one expires. */
  readonly #firstLease: string

  constructor(starter: Session, instance: string) {
    this.session = new Session(starter.client, { ...starter.target, instance })
    this.#firstLease = starter.lease.name
    this.session.lease.continueFrom(starter.lease)
    // The step has no `onLeaseLost`. It runs on after its lease has expired, since its success still counts.
    this.session.lease.add({})
  }

  /** Submits both operations now, so one request answers them. */
  readSummary(): Effect.Effect<Summary, StoreError> {
    const { session } = this
    const reading = Effect.all({ progress: session.submit(["progress"]), report: session.submit(["report"]) })
    return Effect.map(reading, ({ progress: { failed, succeeded, total }, report: { failures, tally } }) => {
      // A step starts only once its batch has ended.
      const state = stateOf(tally, configure(batchRules, undefined)) as Summary["state"]
      return { name: session.target.name, state, total, succeeded, failed, failures }
    })
  }

  finish(end: StepEnd): Effect.Effect<void, StoreError> {
    this.session.lease.clear()
    return Effect.asVoid(this.session.submit(["finishStep", this.#firstLease, end]))
  }

  /** Leaves the step to be started again. If the store does not hear of that, the lease expires. */
  giveBack(end: "retry" | "interrupted"): Effect.Effect<void> {
    return promptly(Effect.ignore(this.finish(end)), undefined)
  }
}

/** Both operations go in one request, so the instance is that of the batch whose step was started. */
const startIfDue = (
  client: Client,
  topic: string,
  name: string
): Effect.Effect<StartedStep | undefined, StoreError> => {
  const starter = new Session(client, { name, title: batchTitle(name), instance: anyInstance, role: roles.batch })
  const asking = Effect.all({ started: starter.submit(["startStep", topic]), meta: starter.submit(["instance"]) })
  return Effect.map(asking, ({ meta, started }) =>
    started === true ? new StartedStep(starter, meta.instance) : undefined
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
      if (Exit.isSuccess(exit)) return yield* step.finish("succeeded")
      if (!Cause.hasInterruptsOnly(exit.cause)) {
        const failure = describeFailure({ label: handler.topic, cause: exit.cause })
        yield* Effect.logError(`${batchTitle(name)}: the finishing step failed, and will be tried again:${failure}`)
      }
      // An interruption backs off too, since a handler that interrupts itself would otherwise be repeated at once.
      yield* step.giveBack("retry")
    })
  )
