/** What closing a `TaskGroup`'s scope does. It is the last chance to tell of anything. */
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import { CheckpointFailed } from "../../Errors.ts"
import { until } from "../members/until.ts"
import { listLimit } from "../rules/tally.ts"
import { warn } from "../core/warnings.ts"
import { describePending } from "../text.ts"
import { Task } from "./task.ts"
import type { TaskBackend } from "./taskBackend.ts"

/** A message is bounded, so many failures take several. */
const logUnseen = Effect.fnUntraced(function* <A, E>({ config, results }: TaskBackend<A, E>) {
  const unseen = results.takeUnseen()
  for (let from = 0; from < unseen.length; from += listLimit) {
    const failures = unseen.slice(from, from + listLimit)
    const { message } = new CheckpointFailed({ failures, total: failures.length })
    yield* warn(config, `closed with failures that nobody saw. ${message}`)
  }
})

const untilOnly = <A, E>({ handle, tally }: TaskBackend<A, E>, tasks: () => number): Effect.Effect<void> =>
  tally.count <= tasks() ? Effect.void : until(handle, ({ count }) => count <= tasks())

const close = Effect.fnUntraced(function* <A, E>(group: TaskBackend<A, E>, isInside: boolean, own: Task | undefined) {
  const { pending, tally } = yield* group.handle.localPending(listLimit)
  const { count } = tally
  group.results.isClosing = true
  if (group.apply("cancel", 0, "its scope closed") === "ok" && count > 0 && !group.wasAwaited) {
    const what = `closed with ${count} unfinished task${count === 1 ? "" : "s"}, and nobody waited`
    yield* warn(group.config, `${what}. Join it inside its scope. Stopped: ${describePending(pending)}.`)
  }
  // A task that closes the scope cannot await itself, and can still fail afterwards.
  yield* untilOnly(group, () => (isInside && own?.status !== "closed" ? 1 : 0))
  group.lineage.close()
  yield* logUnseen(group)
  if (isInside)
    yield* Effect.forkDetach(
      Effect.andThen(
        untilOnly(group, () => 0),
        logUnseen(group)
      )
    )
})

/** It logs with the services of the group's maker. Those must not hide whether the closer is one of its tasks. */
export const closeWithScope = <A, E>(group: TaskBackend<A, E>): Effect.Effect<void, never, Scope.Scope> =>
  Effect.withFiber(({ context }) => {
    const closing = Effect.withFiber((closer) =>
      Effect.provideContext(close(group, group.lineage.includes(closer.context), Task.behind(closer, group)), context)
    )
    return Effect.flatMap(Effect.scope, (scope) => Scope.addFinalizer(scope, closing))
  })
