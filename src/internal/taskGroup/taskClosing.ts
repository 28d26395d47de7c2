/** What closing a `TaskGroup`'s scope does: it cancels the group, awaits the tasks, and logs what no wait reported. */
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import { CheckpointFailed } from "../../Errors.ts"
import { warn } from "../core/warnings.ts"
import { until } from "../members/until.ts"
import { listLimit } from "../rules/tally.ts"
import { describePending } from "../text.ts"
import { Task } from "./task.ts"
import type { TaskBackend } from "./taskBackend.ts"

/** The fiber that closes the scope. */
interface Closer {
  readonly isInside: boolean
  /** The task that the fiber is or descends from, where that is known. */
  readonly task: Task | undefined
}

/** One message lists at most `listLimit` failures, so more take several. */
const logUnseenFailures = Effect.fnUntraced(function* <A, E>({ config, results }: TaskBackend<A, E>) {
  const unseen = results.takeUnseen()
  for (let from = 0; from < unseen.length; from += listLimit) {
    const failures = unseen.slice(from, from + listLimit)
    const { message } = new CheckpointFailed({ failures, total: failures.length })
    yield* warn(config, `closed with failures that nobody saw. ${message}`)
  }
})

/** Cancels the group, with a warning if that stops tasks that nobody ever waited for. */
const cancel = Effect.fnUntraced(function* <A, E>(group: TaskBackend<A, E>) {
  const { pending, tally } = yield* group.handle.localPending(listLimit)
  const { count } = tally
  group.results.isClosing = true
  const verdict = group.apply("cancel", 0, "its scope closed")
  if (verdict !== "ok" || count === 0 || group.wasAwaited) return
  const what = `closed with ${count} unfinished task${count === 1 ? "" : "s"}, and nobody waited`
  yield* warn(group.config, `${what}. Join it inside its scope. Stopped: ${describePending(pending)}.`)
})

/** Suspends until no more than `allowed()` tasks are left. */
const awaitTasks = <A, E>(group: TaskBackend<A, E>, allowed: () => number): Effect.Effect<void> => {
  const isDone = (): boolean => group.tally.count <= allowed()
  return isDone() ? Effect.void : until(group.handle, isDone)
}

const close = Effect.fnUntraced(function* <A, E>(group: TaskBackend<A, E>, closer: Closer) {
  yield* cancel(group)
  // A task that closes the scope cannot await itself.
  yield* awaitTasks(group, () => (closer.isInside && closer.task?.status !== "closed" ? 1 : 0))
  group.lineage.close()
  yield* logUnseenFailures(group)
  if (closer.isInside) {
    // The closer's own task can still fail.
    const allEnded = awaitTasks(group, () => 0)
    yield* Effect.forkDetach(Effect.andThen(allEnded, logUnseenFailures(group)))
  }
})

/** Closes the group when the current scope closes. */
export const closeWithScope = <A, E>(group: TaskBackend<A, E>): Effect.Effect<void, never, Scope.Scope> =>
  Effect.withFiber((maker) => {
    const makerContext = maker.context
    const finalizer = Effect.withFiber((fiber) => {
      // The closing logs with the maker's services. They would hide the fiber's own, so `closer` is read first.
      const closer = { isInside: group.lineage.includes(fiber.context), task: Task.ofScope(fiber, group) }
      return Effect.provideContext(close(group, closer), makerContext)
    })
    return Effect.flatMap(Effect.scope, (scope) => Scope.addFinalizer(scope, finalizer))
  })
