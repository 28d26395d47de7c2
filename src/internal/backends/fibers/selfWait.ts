/**
 * Notices an action that waits on its own barrier, which cannot trip again before the action has ended. The wait may be
 * on a fiber of a timeout or a join, while a detached fork may wait freely. So this follows what the action is blocked on.
 */
import * as Fiber from "effect/Fiber"
import type * as Supervisor from "effect/Supervisor"
import type { AnyFiber } from "../../shared/answer.ts"

export const selfWaitError = (): Error =>
  new Error("The action waits on its own barrier or phaser, which waits for the action. Wait outside the action.")

const fibersIn = (blocker: object | undefined): Array<AnyFiber> =>
  (blocker instanceof Set || Array.isArray(blocker) ? Array.from(blocker) : [blocker]).filter(Fiber.isFiber)

export class SelfWait implements Supervisor.Supervisor {
  /** The first fiber, which is the action's own. */
  action: AnyFiber | undefined
  /** The fibers that the action started and that have not ended, with what each is blocked on. */
  readonly #fibers = new Map<AnyFiber, object | undefined>()
  /** Those that have begun a wait on the barrier. */
  readonly #waiters = new Set<AnyFiber>()
  readonly #onDeadlock: () => void

  constructor(onDeadlock: () => void) {
    this.#onDeadlock = onDeadlock
  }

  waits(fiber: AnyFiber): void {
    if (this.#fibers.has(fiber)) this.#waiters.add(fiber)
  }

  onStart(fiber: AnyFiber): void {
    this.action ??= fiber
    this.#fibers.set(fiber, undefined)
  }

  onBlock(fiber: AnyFiber, blocker: object | undefined): void {
    this.#fibers.set(fiber, blocker)
    if (this.#waiters.size === 0) return
    const reached = new Set([this.action!])
    for (const one of reached) {
      // A supervisor must not change anything from inside the runtime.
      if (this.#waiters.has(one)) return fiber.currentDispatcher.scheduleTask(this.#onDeadlock, 0)
      for (const next of fibersIn(this.#fibers.get(one))) reached.add(next)
    }
  }

  onUnblock(fiber: AnyFiber): void {
    this.#fibers.set(fiber, undefined)
  }

  onEnd(fiber: AnyFiber): void {
    this.#fibers.delete(fiber)
    this.#waiters.delete(fiber)
  }
}
