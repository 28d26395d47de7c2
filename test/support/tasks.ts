import { assert } from "@effect/vitest"
import { Cause, Effect, Exit, Stream } from "effect"
import { TaskGroup } from "effect-barriers"

export const makeGroup = (options?: TaskGroup.Options) => TaskGroup.make<any, any>(options)

/** Adds the tasks in order, each labelled with its key. */
export const addAll = (group, tasks: Record<string, Effect.Effect<any, any, any>>) =>
  Effect.forEach(Object.entries(tasks), ([label, task]) => group.add(task, { label }), { discard: true })

/** A cause's reasons in short: an error as itself or its tag, a defect after `"died: "`, and `"interrupted"`. */
export const reasonsIn = (cause: Cause.Cause<any>) =>
  cause.reasons.map((reason: any) => {
    if (Cause.isInterruptReason(reason)) return "interrupted"
    const error = reason.error ?? reason.defect
    return Cause.isFailReason(reason) ? (error._tag ?? error) : `died: ${error._tag ?? error.message ?? error}`
  })

export const reasonsOf = (effect) =>
  Effect.map(Effect.exit(effect), (exit) => {
    assert.isTrue(Exit.isFailure(exit), "expected a failure")
    return reasonsIn((exit as any).cause)
  })

/** `partition`, with each failure as its label and its reasons. */
export const outcomesOf = (group) =>
  Effect.map(group.partition, ({ failures, successes }: any) => ({
    successes,
    failures: failures.map(({ cause, label }) => [label, ...reasonsIn(cause)])
  }))

export const everyWait = {
  join: (group) => group.join,
  partition: (group) => group.partition,
  quorum: (group) => group.quorum(1),
  wait: (group) => group.wait,
  waitFor: (group) => group.waitFor("1 hour")
}

export const collectTasks = (items, task, concurrency): Effect.Effect<Array<any>, any> =>
  Stream.runCollect(TaskGroup.stream<any, any, any, never>(items, task, { concurrency }))

/** The ways to give a stream the items of an array. */
export const everySource = {
  "an array": (items) => items,
  "a generator": (items) => ({
    *[Symbol.iterator]() {
      yield* items
    }
  }),
  "a Stream of one chunk": (items) => Stream.fromIterable(items),
  "a Stream of one item at a time": (items) => Stream.rechunk(Stream.fromIterable(items), 1)
}
