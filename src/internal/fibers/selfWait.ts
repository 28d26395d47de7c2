/**
 * Notices an action that waits on its own barrier, which cannot trip again before the action has ended. The wait may be
 * on a fiber of a timeout or a join, while a detached fork may wait freely. So this follows what the action is blocked on.
 */
import * as Fiber from "effect/Fiber"
import type * as Supervisor from "effect/Supervisor"
import type { AnyFiber } from "../core/currentFiber.ts"

export const selfWaitError = (): Error =>
  new Error("The action waits on its own barrier or phaser, which waits for the action. Wait outside the action.")

const fibersIn = (blocker: object | undefined): Array<AnyFiber> =>
  (blocker instanceof Set || Array.isArray(blocker) ? Array.from(blocker) : [blocker]).filter(Fiber.isFiber)

/** `action` is the first fiber. `waiters` takes those that begin a wait on the barrier. */
export type SelfWait = Supervisor.Supervisor & { action?: AnyFiber; readonly waiters: WeakSet<AnyFiber> }

export const watchSelfWait = (onDeadlock: () => void): SelfWait => {
  const blockers = new WeakMap<AnyFiber, object | undefined>()
  const self: SelfWait = {
    waiters: new WeakSet(),
    onStart: (fiber) => (self.action ??= fiber),
    onBlock(fiber, blocker) {
      blockers.set(fiber, blocker)
      if (!self.waiters.has(fiber) && fibersIn(blocker).length === 0) return
      const reached = new Set([self.action!])
      for (const one of reached) {
        // A supervisor must not change anything from inside the runtime.
        if (self.waiters.has(one) && blockers.has(one)) return fiber.currentDispatcher.scheduleTask(onDeadlock, 0)
        for (const next of fibersIn(blockers.get(one))) reached.add(next)
      }
    },
    onUnblock: (fiber) => blockers.delete(fiber),
    onEnd() {}
  }
  return self
}
