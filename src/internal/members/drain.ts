/** A `ShutdownBarrier`'s `drain` and `draining`. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Pending } from "../../Checkpoint.ts"
import type { Counting } from "../../Primitive.ts"
import type { Core, WaitFailure } from "../core/core.ts"
import { callerOf, framesOf, innermostOf } from "../core/nesting.ts"
import { failuresOf, failWith } from "../core/outcome.ts"
import { after, type AnyFiber } from "../core/step.ts"
import type { Ticket } from "../core/ticket.ts"
import { beginDrain } from "../rules/changes.ts"
import { isWaiting, listLimit } from "../rules/tally.ts"
import { logFailures, stopForks, until } from "./ending.ts"

interface Drained {
  readonly abandoned: ReadonlyArray<Pending>
}

const clean: Drained = { abandoned: [] }

export class Drain<E> {
  readonly draining: Effect.Effect<void, E>
  readonly #core: Core<void, E>
  readonly #barrier: Counting<unknown, E>
  /** The jobs that are suspended in a drain. They cannot end before it does. */
  readonly #blocked = new Set<Ticket<unknown>>()
  #hasBegun = false
  /** The result of the drain whose grace period ended, which later ones repeat. */
  #expired: Drained | undefined

  constructor(core: Core<void, E>, barrier: Counting<unknown, E>) {
    this.#core = core
    this.#barrier = barrier
    const beginning = until(core, (tally) => this.#hasBegun || tally.draining > 0 || !isWaiting(tally, core.config))
    this.draining = Effect.suspend(() => (this.#hasBegun ? Effect.void : beginning))
  }

  run(graceMillis: number, fiber: AnyFiber): Effect.Effect<Drained, WaitFailure | E> {
    const core = this.#core
    const own = Array.from(framesOf(core, innermostOf(fiber)))
      .filter((frame) => frame.fiber === callerOf(fiber))
      .map(({ ticket }) => ticket)
    const finishing = Effect.suspend(() => {
      const beginning = core.apply(beginDrain, 0)
      this.#hasBegun = true
      for (const job of own) this.#blocked.add(job)
      core.notify()
      return after(beginning, () => (own.length === 0 ? this.#barrier.wait : this.#awaitOtherJobs()))
    })
    return Effect.timeoutOption(finishing, graceMillis).pipe(
      Effect.flatMap(Option.match({ onSome: () => Effect.succeed(clean), onNone: () => this.#abandon() })),
      Effect.ensuring(Effect.sync(() => own.forEach((job) => this.#blocked.delete(job)))),
      Effect.result,
      // A job's drain leaves the barrier open, so it only awaits the forks that something has stopped.
      Effect.tap(stopForks(core, ({ custody }) => own.length === 0 || custody === "dismissed")),
      Effect.flatMap((result) => (this.#expired ? Effect.succeed(this.#expired) : Effect.fromResult(result)))
    )
  }

  #awaitOtherJobs(): Effect.Effect<void, WaitFailure | E> {
    const core = this.#core
    const othersEnded = until(
      core,
      (tally) => !isWaiting(tally, core.config) || tally.count <= this.#blocked.size,
      true
    )
    return Effect.flatMap(Effect.andThen(othersEnded, core.report()), (report) => {
      if (!isWaiting(report.tally, core.config)) return this.#barrier.wait
      return failuresOf(report) === undefined ? Effect.void : failWith(core, report)
    })
  }

  /** A store that does not answer must not keep local work running, or the drain from returning. */
  #abandon(): Effect.Effect<Drained, WaitFailure | E> {
    const core = this.#core
    const orElse = <A>(asking: Effect.Effect<A, E>, answer: A): Effect.Effect<A> =>
      core.promptly(
        Effect.orElseSucceed(asking, () => answer),
        () => Effect.succeed(answer)
      )
    const spared = Array.from(this.#blocked)
    for (const job of spared) if (job.fiber !== undefined && job.custody === "free") job.custody = "spared"
    const stopping = Effect.sync(() => core.dismiss(core.forks().filter(({ custody }) => custody !== "spared")))

    let open = 0
    const look = Effect.tap(core.snapshot(Infinity), () => Effect.sync(() => (open = core.tally.open)))
    const ending = Effect.flatMap(core.localSnapshot(Infinity), (local) =>
      Effect.all(
        [orElse(look, local), orElse(this.#barrier.cancel("the grace period ended"), true), stopping],
        // A store takes these in order, and none waits for the answer to the one before.
        { concurrency: core.inProcess ? 1 : 3 }
      )
    )
    return Effect.flatMap(ending, ([{ pending }, ended]) => {
      // The work can still finish between the timeout and the cancellation.
      if (!ended) return Effect.as(this.#barrier.wait, clean)
      // Other threads' checkpoints are known only by their number.
      const unlisted = Math.min(open, listLimit) - pending.length
      const elsewhere = { label: undefined, age: Duration.zero }
      const abandoned = [...pending, ...Array.from({ length: core.inProcess ? unlisted : 0 }, () => elsewhere)]
      for (const job of spared) {
        const index = abandoned.findIndex(({ label }) => label === job.label)
        if (index >= 0) abandoned.splice(index, 1)
      }
      return Effect.as(orElse(logFailures(core), undefined), (this.#expired = { abandoned }))
    })
  }
}
