/**
 * One run of `TaskGroup.stream`: a group, the items that wait for a slot, and the results that are unread.
 *
 * The group runs, stops and awaits the tasks, and keeps their failures. The group's first task is the `Source`. An item
 * becomes a task only when it starts, so an item that waits costs one pointer.
 */
import * as Arr from "effect/Array"
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as MutableList from "effect/MutableList"
import type * as Scope from "effect/Scope"
import { type AsyncContext, captureAsyncContext, discardAsyncContext, runInAsyncContext } from "../core/asyncContext.ts"
import { type AnyFiber, onFiber } from "../core/currentFiber.ts"
import { shallowly } from "../core/scheduling.ts"
import { checkEffect, show } from "../input.ts"
import type { Inheritance } from "./lineage.ts"
import { passOn } from "./passedOn.ts"
import { type Line, normalPriority, Slots } from "./slots.ts"
import { type Inbox, type Items, makeSource, type Source } from "./streamSources.ts"
import type { AnyWork, Task } from "./task.ts"
import type { ResultSink, TaskBackend } from "./taskBackend.ts"

/** The arguments of `TaskGroup.stream`. A limit of `"unbounded"` is given as `Infinity`. */
export interface StreamArguments<Item> {
  readonly items: Items<Item, unknown, unknown>
  readonly task: (item: Item, add: (item: Item) => Effect.Effect<void>) => AnyWork
  readonly concurrency: number
  readonly bufferSize: number
}

type Pull<A, E> = Effect.Effect<Arr.NonEmptyReadonlyArray<A>, E | Cause.Done>

const isSource = (task: Task): boolean => task.position === 0

/** A pull that fails with `Done` ends its stream normally, which would pass a task's failure off as success. */
const withDoneAsDefect = <E>(cause: Cause.Cause<E>): Cause.Cause<E> => {
  const convert = (reason: Cause.Reason<E>): Cause.Reason<E> => {
    if (!Cause.isFailReason(reason) || !Cause.isDone(reason.error)) return reason
    return Cause.makeDieReason(new Error("TaskGroup.stream: a task failed with Cause.Done. Handle it in the task."))
  }
  return Cause.fromReasons(cause.reasons.map(convert))
}

export class StreamRun<Item, A, E> implements Line, Inbox<Item>, ResultSink<A> {
  readonly #group: TaskBackend<A, E>
  readonly #arguments: StreamArguments<Item>
  readonly #maker: AnyFiber
  /** Every task has the services of the fiber that runs the stream, whoever added its item. */
  readonly #inheritance: Inheritance
  /** The async context of that same fiber. Each `startNext` uses this capture up, and makes a new one. */
  #asyncContext: AsyncContext
  readonly #source: Source
  #hasSourceStarted = false
  readonly #slots: Slots
  readonly #waitingItems = MutableList.make<Item>()
  /** The tasks that hold a slot. The source holds none. */
  #running = 0
  #unread: Array<A> = []
  /** Present while the consumer is suspended in `pull`. */
  #consumerWakeUp: Deferred.Deferred<void> | undefined
  #isWakeUpScheduled = false

  /** Nothing runs until the first `pull`. `sourceScope` must close after the group. */
  constructor(group: TaskBackend<A, E>, args: StreamArguments<Item>, maker: AnyFiber, sourceScope: Scope.Scope) {
    this.#group = group
    this.#arguments = args
    this.#maker = maker
    this.#source = makeSource(args.items, this, { context: maker.context, scope: sourceScope })
    this.#inheritance = group.lineage.inheritanceFrom(maker.context)
    this.#asyncContext = captureAsyncContext()
    this.#slots = new Slots(this, maker)
    group.sink = this
    // To stop a stream early is no mistake, so closing the group must not warn that nobody waited.
    group.wasAwaited = true
  }

  /** Yields the unread results, and suspends if there are none yet. */
  readonly pull: Pull<A, E> = Effect.suspend(() => {
    const group = this.#group
    if (group.results.isClosing) return Effect.interrupt
    if (!this.#hasSourceStarted) this.#slots.fill()

    const results = this.#unread
    if (Arr.isArrayNonEmpty(results)) {
      this.#unread = []
      this.#slots.fill()
      return Effect.succeed(results)
    }
    if (this.#isOver) return this.#end()
    this.#consumerWakeUp ??= Deferred.makeUnsafe()
    return Effect.andThen(Deferred.await(this.#consumerWakeUp), this.pull)
  })

  /** The `add` that each task is given. */
  readonly #add = (item: Item): Effect.Effect<void> =>
    onFiber(() => {
      const group = this.#group
      if (group.results.isStopped) return Effect.void
      if (group.isFinished) {
        return group.refuseLateAdd(`${show(item)} was added after the stream ended. Add it before its task ends.`)
      }
      this.append(item)
      this.#slots.fill()
      return Effect.void
    })

  append(item: Item): void {
    MutableList.append(this.#waitingItems, item)
  }

  sourceIsIdle(): void {
    this.#slots.fill()
  }

  get canStart(): boolean {
    const { bufferSize, concurrency } = this.#arguments
    if (this.#running >= concurrency || this.#unread.length >= bufferSize || this.#group.results.isStopped) return false
    return this.#waitingItems.length > 0 || this.#source.canRead || !this.#hasSourceStarted
  }

  startNext(): void {
    runInAsyncContext(this.#asyncContext, () => {
      // The capture for the next call is made before any of the user's code runs, since that code can change the async
      // context with `AsyncLocalStorage.enterWith`.
      this.#asyncContext = captureAsyncContext()
      if (!this.#hasSourceStarted) return this.#startSource()
      if (this.#waitingItems.length === 0) this.#source.read()
      // Reading can stop the group, and may bring no item yet.
      if (this.canStart) this.#startFirstItem()
    })
  }

  #startSource(): void {
    this.#hasSourceStarted = true
    this.#group.startNow(this.#source.task, "items", this.#inheritance)
  }

  #startFirstItem(): void {
    const item = MutableList.take(this.#waitingItems)
    if (item === MutableList.Empty) return
    const { task } = this.#arguments
    // `task` is called on the new fiber, so a throw from it is that task's defect.
    const work = onFiber(() => checkEffect("TaskGroup.stream: the result of task", task(item, this.#add)))
    const label = typeof item === "string" ? item : undefined
    this.#running++
    this.#group.startNow(work, label, this.#inheritance)
  }

  succeeded(task: Task, value: A): void {
    if (!isSource(task)) this.#unread.push(value)
  }

  ended(task: Task): void {
    if (!isSource(task)) this.#running--
    // With a full buffer or no task left, no further result is worth waiting for, so the consumer is woken at once.
    if (this.#unread.length >= this.#arguments.bufferSize || this.#isOver) this.#wakeConsumer()
    else if (this.#unread.length > 0) this.#wakeConsumerSoon()
    this.#slots.fill()
  }

  closing(): void {
    this.#unread = []
    MutableList.clear(this.#waitingItems)
    discardAsyncContext(this.#asyncContext)
    this.#wakeConsumer()
  }

  /** Whether no task is left, the source's included, and no other will start. */
  get #isOver(): boolean {
    const { results, tally } = this.#group
    if (!this.#hasSourceStarted || tally.count > 0) return false
    return results.isStopped || this.#waitingItems.length === 0
  }

  #end(): Pull<A, E> {
    const group = this.#group
    group.finishIfNoTaskLeft()
    if (!group.results.isFailure) return Cause.done()
    // `reportAll` is typed to include the group's own `Cancelled`. Only closing the scope cancels this group, and
    // `pull` does not get here after that. So any `Cancelled` in the cause is a task's error, and is part of `E`.
    const cause = group.results.reportAll() as Cause.Cause<E>
    return passOn(withDoneAsDefect(cause))
  }

  /** Wakes the consumer through the scheduler, so that the results of one turn go out as one chunk, which is faster. */
  #wakeConsumerSoon(): void {
    if (this.#consumerWakeUp === undefined || this.#isWakeUpScheduled) return
    this.#isWakeUpScheduled = true
    this.#maker.currentDispatcher.scheduleTask(() => {
      this.#isWakeUpScheduled = false
      this.#wakeConsumer()
    }, normalPriority)
  }

  #wakeConsumer(): void {
    const wakeUp = this.#consumerWakeUp
    if (wakeUp === undefined) return
    this.#consumerWakeUp = undefined
    // The consumer resumes on this stack. It may be a task of an outer stream, and so wake that stream's consumer too.
    shallowly(this.#maker, () => Deferred.doneUnsafe(wakeUp, Effect.void))
  }
}
