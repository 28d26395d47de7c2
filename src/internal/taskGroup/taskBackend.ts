/**
 * The back end of a `TaskGroup`. Its checkpoints are its tasks, so `tally.count` is those that run or wait for a slot.
 *
 * A group is over when it has finished or was stopped, and no task is left. Its gate opens then, but carries no outcome:
 * each kind of wait reads its own from `results`.
 */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { Options } from "../../Checkpoint.ts"
import { Cancelled } from "../../Errors.ts"
import type { Waiting } from "../core/backend.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import { Handle } from "../core/handle.ts"
import { raised } from "../core/outcome.ts"
import { FiberBackend } from "../fibers/fiberBackend.ts"
import { checkEffect, checkOptions, checkText } from "../input.ts"
import { type Config, isWaiting, stopsForks } from "../rules/rules.ts"
import { cancelled, sealed } from "../rules/tally.ts"
import { quote } from "../text.ts"
import { Capacity } from "./capacity.ts"
import { Lineage } from "./lineage.ts"
import { type QuorumFailure, Quorums } from "./quorums.ts"
import { Slots } from "./slots.ts"
import { type AnyWork, Task, type TaskOwner } from "./task.ts"
import { TaskResults } from "./taskResults.ts"

/** A group's options of the same names. No limit is `Infinity`. */
export interface Limits {
  readonly concurrency: number
  readonly capacity: number
}

export class TaskBackend<A, E> extends FiberBackend<void> implements TaskOwner {
  readonly handle: Handle<void, never> = new Handle(this)
  readonly results: TaskResults<A, E> = new TaskResults()
  readonly lineage: Lineage
  /** Whether anyone has ever begun a wait of any kind. */
  wasAwaited = false
  readonly #slots: Slots
  readonly #capacity: Capacity
  readonly #quorums: Quorums<A, E> = new Quorums(this, this.results, this.total)

  constructor(config: Config, { capacity, concurrency }: Limits, maker: AnyFiber) {
    super(config, 0)
    this.lineage = new Lineage(maker.context)
    this.#slots = new Slots(this.handle.checkpoints, concurrency, maker)
    this.#capacity = new Capacity(concurrency + capacity, () => this.changed())
  }

  add(work: AnyWork, options: Options | undefined, caller: AnyFiber): Effect.Effect<void, E | Cancelled> {
    checkEffect("A task", work)
    const label = checkText("label", checkOptions(options)?.label)
    // A caller from inside may hold the very slot that it would wait for, so it never suspends.
    const mustWait = this.#capacity.isFull(this.tally.count) && !this.lineage.includes(caller.context)
    if (mustWait) return this.#capacity.whenFree(() => this.#addNow(work, label, caller))
    return this.#addNow(work, label, caller)
  }

  #addNow(work: AnyWork, label: string | undefined, caller: AnyFiber): Effect.Effect<void, E | Cancelled> {
    const { config, lineage, results, tally } = this
    if (results.isStopped) return Effect.failCause(results.refusal(lineage.includes(caller.context)))
    if (tally.halt === sealed) {
      throw new Error(`${config.title}: ${quote(label)} was added after the group finished. Add all before you wait.`)
    }
    const inheritance = lineage.inheritanceFrom(caller.context)
    const task = new Task(this, work, label, tally.issued, inheritance)
    this.#slots.enqueue(task, caller, inheritance.isFromOutside)
    this.issue(task)
    this.#slots.fill()
    return Effect.void
  }

  ended(task: Task, anyExit: Exit.Exit<unknown, unknown>): void {
    const { config, results, tally } = this
    // A `Task` has no type parameters, but the public `add` takes only work with these types.
    const exit = anyExit as Exit.Exit<A, E | Cancelled>
    const wasStopped = task.status === "stopped"
    task.close()
    if (wasStopped) {
      const cause = exit._tag === "Failure" ? exit.cause : undefined
      this.settle(task, results.recordStopped(task, cause))
    } else if (exit._tag === "Failure") {
      this.settle(task, results.recordFailed(task, exit.cause))
    } else {
      results.successes.add(task.position, exit.value)
      // A faster `settle`. A success cannot stop the group, so `changed` has work to do only if someone is listening.
      config.rules.checkIn(tally, config, task.epoch)
      if (this.waiters > 0 || tally.watched || this.#capacity.hasCallers) this.changed()
    }
    this.#slots.fill()
  }

  /** Begins a wait until the group is over. */
  override enter(fiber: AnyFiber): Waiting<void, never> {
    this.#beginWait(fiber)
    return this.#isOver ? Effect.void : this.gate.add(fiber)
  }

  enterQuorum(size: number, fiber: AnyFiber): Waiting<Array<A>, QuorumFailure<E>> {
    this.#beginWait(fiber)
    return this.#quorums.enter(size, fiber)
  }

  #beginWait(fiber: AnyFiber): void {
    if (this.tally.count > 0 && this.lineage.includes(fiber.context)) {
      const what = "a task, or a fiber that it started, waits on its own group, which waits for the task"
      throw new Error(`${this.config.title}: ${what}. Wait outside it, or make a group inside it.`)
    }
    this.wasAwaited = true
    this.#finishIfNoTaskLeft()
    this.changed()
  }

  /** Call this only while someone waits. */
  #finishIfNoTaskLeft(): void {
    // A caller that is suspended in `add` has a task that is not counted yet.
    if (this.#capacity.hasCallers) return
    this.config.rules.whileAwaited?.(this.tally, this.config, 0)
  }

  get #isOver(): boolean {
    return this.tally.count === 0 && !isWaiting(this.tally, this.config)
  }

  /** Drops the tasks that wait for a slot. The handle interrupts the running ones, at the end of `changed`. */
  #stop(): void {
    const { config, results, tally } = this
    const { failures, reason } = this.reportNow()
    const makeCancelled = (): Cancelled => {
      const error = new Cancelled({ primitive: config.title, reason, failures })
      raised.set(error, { by: this.identity })
      return error
    }
    results.recordStop(tally.halt === cancelled ? makeCancelled : undefined)
    for (const task of this.#slots.takeWaiting()) {
      task.close()
      results.recordStopped(task)
      config.rules.checkIn(tally, config, task.epoch)
    }
    this.#capacity.removeLimit()
  }

  protected override changed(): void {
    const { config, tally } = this
    if (stopsForks(tally, config) && !this.results.isStopped) this.#stop()
    this.#capacity.promiseFreePlaces(tally.count)
    if (this.waiters > 0) {
      this.#finishIfNoTaskLeft()
      this.#quorums.decide()
      if (this.#isOver) this.gate.open(Effect.void)
    }
    this.listener.changed()
  }
}
