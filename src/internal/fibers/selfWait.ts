/**
 * Notices an action that waits on its own barrier, which cannot trip again before the action has ended. A wait on
 * another fiber is a deadlock too if the action awaits that fiber, as in a timeout or a join. A wait on a fiber that
 * the action never awaits is harmless. So this file follows the chain of fibers that the action is blocked on.
 */
import * as Fiber from "effect/Fiber"
import type * as Supervisor from "effect/Supervisor"
import type { AnyFiber } from "../core/currentFiber.ts"

export const selfWaitError = (): Error =>
  new Error("The action waits on its own barrier or phaser, which waits for the action. Wait outside the action.")

/** The fibers in what a fiber is blocked on: one for a join, several for a race, and none for a `Deferred`. */
const fibersIn = (blocker: object | undefined): Array<AnyFiber> => {
  const candidates = blocker instanceof Set || Array.isArray(blocker) ? Array.from(blocker) : [blocker]
  return candidates.filter(Fiber.isFiber)
}

/** Supervises the fibers of one run of an action. */
export interface SelfWait extends Supervisor.Supervisor {
  /** The first supervised fiber, which runs the action. */
  action?: AnyFiber
  /** The barrier adds each fiber that begins a wait while the action runs. */
  readonly waiters: WeakSet<AnyFiber>
}

export const watchSelfWait = (onDeadlock: () => void): SelfWait => {
  /** What each suspended fiber is blocked on. */
  const blockers = new WeakMap<AnyFiber, object | undefined>()

  /**
   * Whether `from` is suspended at the barrier, or is blocked, directly or through other fibers, on a fiber that is.
   */
  const dependsOnWaiter = (from: AnyFiber): boolean => {
    const reached = new Set([from])
    for (const fiber of reached) {
      if (self.waiters.has(fiber) && blockers.has(fiber)) return true
      for (const next of fibersIn(blockers.get(fiber))) reached.add(next)
    }
    return false
  }

  const self: SelfWait = {
    waiters: new WeakSet(),
    onStart(fiber) {
      self.action ??= fiber
    },
    onBlock(fiber, blocker) {
      blockers.set(fiber, blocker)
      const canCloseCycle = self.waiters.has(fiber) || fibersIn(blocker).length > 0
      if (!canCloseCycle || self.action === undefined) return
      // A supervisor must not change anything from inside the runtime.
      if (dependsOnWaiter(self.action)) fiber.currentDispatcher.scheduleTask(onDeadlock, 0)
    },
    onUnblock: (fiber) => blockers.delete(fiber),
    onEnd() {}
  }
  return self
}
