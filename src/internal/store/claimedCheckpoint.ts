/**
 * A checkpoint that was claimed from a token. It fails if its work was forked and never started.
 *
 * A fiber that is interrupted before its first step runs nothing, so the checkpoint never hears of that fiber. The end
 * of the claimer, which is the fiber that claimed, proves nothing either: it may have left the work in a queue. So a
 * `Supervisor` watches the first fiber that the claimer forks after the claim, or after calling `use`.
 */
import * as Context from "effect/Context"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Supervisor from "effect/Supervisor"
import type { Checkpoint } from "../../Checkpoint.ts"
import type { StoreError } from "../../Errors.ts"
import { CheckpointImpl } from "../core/checkpointImpl.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import { defect } from "../failureText.ts"

const neverStarted = "Its work was forked, and interrupted before it started. A fork ends with its caller."

/** A watch on the claimer's next fork, which may be the checkpoint's work. */
interface Watch {
  readonly checkpoint: ClaimedCheckpoint
  readonly claimer: AnyFiber
  /** The claimer's context, for its logger. */
  readonly context: Context.Context<never>
  /** Whether the fork got as far as suspending, which shows that it started. */
  hasForkRun: boolean
}

/** A watch is in `watchByClaimer` until its claimer forks, and then in `watchByFork`. */
const watchByClaimer = new WeakMap<AnyFiber, Watch>()
const watchByFork = new WeakMap<AnyFiber, Watch>()

const onFork = (claimer: AnyFiber, fork: AnyFiber): void => {
  const watch = watchByClaimer.get(claimer)
  if (watch === undefined) return
  watchByClaimer.delete(claimer)
  if (watch.checkpoint.isUnused) watchByFork.set(fork, watch)
}

const onForkInterrupted = (watch: Watch): void => {
  const { checkpoint, claimer, context, hasForkRun } = watch
  const failIfStillUnused = (): void => {
    if (checkpoint.isUnused && checkpoint.latestWatch === watch) void checkpoint.settle(defect(neverStarted), context)
  }
  // `"starting"`: `use` was called just before this fork, and the effect that `use` returned has not begun.
  const wasSurelyTheWork = checkpoint.status === "starting" && !hasForkRun
  if (wasSurelyTheWork) failIfStillUnused()
  // The claimer may still mean to use the checkpoint, so the decision waits until the claimer has ended.
  else claimer.addObserver(failIfStillUnused)
}

/** The supervisors that this file has made. A fiber needs only one, however many claims it makes. */
const forkWatchers = new WeakSet<Supervisor.Supervisor>()

/** `outer` is the supervisor that the fiber had before, which still hears of everything. */
const makeForkWatcher = (outer: Supervisor.Supervisor | undefined): Supervisor.Supervisor => ({
  onStart(fiber, parent) {
    outer?.onStart(fiber, parent)
    if (parent !== undefined) onFork(parent, fiber)
  },
  onBlock(fiber, blocker) {
    outer?.onBlock(fiber, blocker)
    const watch = watchByFork.get(fiber)
    if (watch !== undefined) watch.hasForkRun = true
  },
  onUnblock(fiber) {
    outer?.onUnblock(fiber)
  },
  onEnd(fiber, exit) {
    outer?.onEnd(fiber, exit)
    const watch = watchByFork.get(fiber)
    if (watch === undefined || !watch.checkpoint.isUnused || !Exit.hasInterrupts(exit)) return
    // A supervisor must not change anything from inside the runtime.
    fiber.currentDispatcher.scheduleTask(() => onForkInterrupted(watch), 0)
  }
})

const installForkWatcher = (fiber: AnyFiber): void => {
  const outer = fiber.getRef(Supervisor.Supervisor)
  if (outer !== undefined && forkWatchers.has(outer)) return
  const watcher = makeForkWatcher(outer)
  forkWatchers.add(watcher)
  fiber.setContext(Context.add(fiber.context, Supervisor.Supervisor, watcher))
}

export class ClaimedCheckpoint extends CheckpointImpl<StoreError> {
  /** Only this watch counts: once `use` has been called, a fork from before the call cannot be the work. */
  latestWatch: Watch | undefined

  /** Whether the checkpoint is open and no work has begun under it. */
  get isUnused(): boolean {
    return this.status === "bound" || this.status === "starting"
  }

  watchNextFork(claimer: AnyFiber | undefined): void {
    if (claimer === undefined || !this.isUnused) return
    this.latestWatch = { checkpoint: this, claimer, context: claimer.context, hasForkRun: false }
    watchByClaimer.set(claimer, this.latestWatch)
    installForkWatcher(claimer)
  }

  override get use(): Checkpoint<StoreError>["use"] {
    const use = super.use
    return (effect) => {
      this.watchNextFork(Fiber.getCurrent())
      return use(effect)
    }
  }
}
