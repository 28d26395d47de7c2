/**
 * A `TaskGroup` on fibers. Its checkpoints are its tasks, so the count is of those that run or wait for a slot.
 *
 * The gate opens when the group has finished or was stopped, and no task is left. It carries no outcome: each kind of
 * wait then reads its own from the results.
 */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { Options } from "../../Checkpoint.ts"
import { Cancelled, InsufficientCheckpoints, WaitError } from "../../Errors.ts"
import { FiberBackend } from "../fibers/fiberBackend.ts"
import { checkEffect, checkOptions, checkText } from "../input.ts"
import { type Config, isWaiting, stopsForks } from "../rules/rules.ts"
import { cancelled, sealed } from "../rules/tally.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import type { Waiting } from "../core/backend.ts"
import { Gate } from "../core/gate.ts"
import { Handle } from "../core/handle.ts"
import { raised } from "../core/outcome.ts"
import { quote } from "../text.ts"
import { Lineage } from "./lineage.ts"
import { Room } from "./capacity.ts"
import { Slots } from "./slots.ts"
import { type AnyWork, Task, type TaskOwner } from "./task.ts"
import { TaskResults } from "./taskResults.ts"

type QuorumFailure<E> = E | WaitError<E> | Cancelled

export class TaskBackend<A, E> extends FiberBackend<void> implements TaskOwner {
  readonly handle: Handle<void, never> = new Handle(this)
  readonly results: TaskResults<A, E> = new TaskResults()
  readonly lineage: Lineage
  wasAwaited = false
  readonly #slots: Slots
  readonly #room: Room
  /** Those who wait for each number of results. */
  readonly #quorums = new Map<number, Gate<Array<A>, QuorumFailure<E>>>()

  constructor(config: Config, concurrency: number, capacity: number, maker: AnyFiber) {
    super(config, 0)
    this.lineage = new Lineage(maker.context)
    this.#slots = new Slots(this.handle.checkpoints, concurrency)
    this.#room = new Room(concurrency + capacity, () => this.changed())
  }

  add(work: AnyWork, options: Options | undefined, fiber: AnyFiber): Effect.Effect<void, E | Cancelled> {
    checkEffect("A task", work)
    const label = checkText("label", checkOptions(options)?.label)
    return this.#room.isFull(this.tally.count) && !this.lineage.includes(fiber.context)
      ? this.#room.whenFree(() => this.#admit(work, label, fiber))
      : this.#admit(work, label, fiber)
  }

  #admit(work: AnyWork, label: string | undefined, fiber: AnyFiber): Effect.Effect<void, E | Cancelled> {
    const { config, results, tally } = this
    if (results.isStopped) {
      // What the group's own task is told reaches nobody, so it does not count as a report.
      return Effect.failCause(this.lineage.includes(fiber.context) ? results.refuseInside() : results.reportAll())
    }
    if (tally.halt === sealed) {
      throw new Error(`${config.title}: ${quote(label)} was added after the group finished. Add all before you wait.`)
    }
    const heritage = this.lineage.heritageOf(fiber.context)
    const task = new Task(this, work, label, tally.issued, heritage)
    this.#slots.enqueue(task, fiber, heritage.isOutsider)
    this.issue(task)
    this.#slots.fill()
    return Effect.void
  }

  ended(task: Task, exit: Exit.Exit<unknown, unknown>): void {
    const { results } = this
    const wasStopped = task.status === "stopped"
    task.close()
    if (wasStopped) {
      this.settle(task, results.stopped(task, exit._tag === "Failure" ? exit.cause : undefined))
    } else if (exit._tag === "Failure") {
      this.settle(task, results.failed(task, exit.cause))
    } else {
      results.successes.add(task.position, exit.value as A)
      this.config.rules.checkIn(this.tally, this.config, task.epoch)
      if (this.#isWatched) this.changed()
    }
    this.#slots.fill()
  }

  /** A success cannot stop the group, so it is news only to these. */
  get #isWatched(): boolean {
    return this.waiters > 0 || this.tally.watched || this.#room.hasCallers
  }

  /** Every kind of wait begins here. */
  #beginWait(fiber: AnyFiber): void {
    if (this.tally.count > 0 && this.lineage.includes(fiber.context)) {
      const what = "a task, or a fiber that it started, waits on its own group, which waits for the task"
      throw new Error(`${this.config.title}: ${what}. Wait outside it, or make a group inside it.`)
    }
    this.wasAwaited = true
    this.#finishIfDone()
    this.changed()
  }

  /** A caller that is suspended in `add` has a task that is not counted yet. */
  #finishIfDone(): void {
    if (!this.#room.hasCallers) this.config.rules.whileAwaited!(this.tally, this.config, 0)
  }

  get #isOver(): boolean {
    return this.tally.count === 0 && !isWaiting(this.tally, this.config)
  }

  override enter(fiber: AnyFiber): Waiting<void, never> {
    this.#beginWait(fiber)
    return this.#isOver ? Effect.void : this.gate.add(fiber)
  }

  enterQuorum(size: number, fiber: AnyFiber): Waiting<Array<A>, QuorumFailure<E>> {
    this.#beginWait(fiber)
    const known = this.#outcomeOfQuorum(size)
    if (known !== undefined) return known
    const gate = this.#quorums.get(size) ?? new Gate<Array<A>, QuorumFailure<E>>(this.total)
    gate.withdraw = () => {
      if (gate.size === 1) this.#quorums.delete(size)
      return true
    }
    this.#quorums.set(size, gate)
    return gate.add(fiber)
  }

  #outcomeOfQuorum(size: number): Effect.Effect<Array<A>, QuorumFailure<E>> | undefined {
    const { config, results, tally } = this
    if (results.successes.size >= size) return Effect.sync(() => results.successes.first(size))
    if (!results.isStopped && results.successes.size + tally.count >= size) return undefined
    if (results.isFailure) return Effect.failCauseSync(() => results.reportAll())
    const message = `a quorum of ${size} is out of reach with ${tally.issued} added. Add all the tasks before waiting.`
    const reason = Object.assign(new InsufficientCheckpoints({ expected: size, issued: tally.issued }), { message })
    return Effect.fail(new WaitError<E>({ primitive: config.title, reason }))
  }

  /** A task that ends raises the results by one, or lowers what is within reach by one. That decides one size. */
  #decideQuorums(): void {
    const reached = this.results.successes.size
    for (const size of this.results.isStopped ? this.#quorums.keys() : [reached, reached + this.tally.count + 1]) {
      this.#quorums.get(size)?.open(this.#outcomeOfQuorum(size)!)
      this.#quorums.delete(size)
    }
  }

  /** The handle interrupts the running tasks when it hears of the change. */
  #stop(): void {
    const { config, results, tally } = this
    const { failures, reason } = this.reportNow()
    const makeError = (): Cancelled => {
      const error = new Cancelled({ primitive: config.title, reason, failures })
      raised.set(error, { by: this.identity })
      return error
    }
    results.stop(tally.halt === cancelled ? makeError : undefined)
    for (const task of this.#slots.takeWaiting()) {
      task.close()
      results.stopped(task)
      config.rules.checkIn(tally, config, task.epoch)
    }
    this.#room.removeLimit()
  }

  protected override changed(): void {
    const { config, tally } = this
    if (stopsForks(tally, config) && !this.results.isStopped) this.#stop()
    this.#room.offer(tally.count)
    if (this.waiters > 0) {
      this.#finishIfDone()
      if (this.#quorums.size > 0) this.#decideQuorums()
      if (this.#isOver) this.gate.open(Effect.void)
    }
    this.listener.changed()
  }
}
