/**
 * Runs wake-ups off the stack of whoever caused them.
 *
 * The first wake-up goes through the scheduler. The wake-ups that the woken fibers cause join the same queue, and run
 * in the same turn of the scheduler. So a chain of fibers that each wake the next uses constant stack, and two fibers
 * on a barrier do not pay a scheduler turn for each round. After `turnBudget` fibers the queue goes back to the
 * scheduler, which lets timers and I/O run.
 */
import type { AnyFiber } from "./currentFiber.ts"

export interface WakeUp {
  /** Links the wake-ups of a queue, and those that are passed to `defer` together. */
  next: WakeUp | undefined
  /** Returns how many fibers it ran. */
  run(): number
}

interface Queue {
  /** The queue runs on this fiber's scheduler and dispatcher. */
  readonly fiber: AnyFiber
  first: WakeUp | undefined
  last: WakeUp
}

const turnBudget = 1024

/** The queue whose turn it is. */
let running: Queue | undefined

const schedule = (queue: Queue): void => queue.fiber.currentDispatcher.scheduleTask(() => takeTurn(queue), 0)

const takeTurn = (queue: Queue): void => {
  const outer = running
  running = queue
  try {
    let budget = turnBudget
    while (budget > 0 && queue.first !== undefined) {
      const wakeUp = queue.first
      queue.first = wakeUp.next
      wakeUp.next = undefined
      budget -= wakeUp.run()
    }
  } finally {
    running = outer
    if (queue.first !== undefined) schedule(queue)
  }
}

/** Runs the chain of wake-ups from `first` to `last` once the caller has had its turn. */
export const defer = (fiber: AnyFiber, first: WakeUp, last: WakeUp): void => {
  // A fiber on another scheduler, such as that of a nested `runSync`, cannot wait for the running queue.
  if (running === undefined || running.fiber.cache.scheduler !== fiber.cache.scheduler) {
    return schedule({ fiber, first, last })
  }
  if (running.first === undefined) running.first = first
  else running.last.next = first
  running.last = last
}

/** `defer` for one function that starts or resumes one fiber. */
export const deferOne = (fiber: AnyFiber, start: () => void): void => {
  const run = (): number => {
    start()
    const fibersRun = 1
    return fibersRun
  }
  const wakeUp = { next: undefined, run }
  defer(fiber, wakeUp, wakeUp)
}

/** How many calls of `shallowly` can be on the stack at once. */
const deepest = 32
let depth = 0

/** Calls `run` now. If calls of `shallowly` are nested so deeply that the stack could overflow, schedules `run`. */
export const shallowly = (fiber: AnyFiber, run: () => void): void => {
  if (depth === deepest) return fiber.currentDispatcher.scheduleTask(run, 0)
  depth++
  try {
    run()
  } finally {
    depth--
  }
}

/** The fibers that the outermost call of `interruptAll` is working through. Nested calls append to them. */
let interrupting: Array<AnyFiber> | undefined

/** Interrupts fibers now. Interruptions that their finalizers cause wait their turn instead of deepening the stack. */
export const interruptAll = (fibers: Array<AnyFiber>): void => {
  if (interrupting !== undefined) {
    for (const fiber of fibers) interrupting.push(fiber)
    return
  }
  interrupting = fibers
  try {
    // The loop also reaches the fibers that nested calls append to the array.
    for (const fiber of fibers) fiber.interruptUnsafe()
  } finally {
    interrupting = undefined
  }
}
