/**
 * Tells this thread of other threads' changes.
 *
 * A pending `Atomics.waitAsync` cannot be cancelled. So a thread has at most one such call for each primitive. Once the
 * last subscriber has gone, the thread ends that call by sending a signal itself.
 */
import type { SharedState } from "./sharedState.ts"

export interface Subscriber {
  /** Reads the tally again. */
  refresh(): void
}

/** This thread's subscribers to one primitive. */
interface Subscription {
  readonly shared: SharedState
  readonly subscribers: Set<Subscriber>
  /** The state of the `waitAsync`. `"stopping"`: still pending, but this thread has sent the signal that ends it. */
  wait: "none" | "pending" | "stopping"
}

/** By `SharedState.id`. */
const subscriptions = new Map<bigint, Subscription>()

const subscriptionTo = (shared: SharedState): Subscription => {
  const known = subscriptions.get(shared.id)
  if (known !== undefined) return known
  const subscription: Subscription = { shared, subscribers: new Set(), wait: "none" }
  subscriptions.set(shared.id, subscription)
  return subscription
}

const refreshAll = ({ subscribers }: Subscription): void => {
  // A copy, because a refresh can add and remove subscribers.
  for (const subscriber of Array.from(subscribers)) subscriber.refresh()
}

const startWaiting = (subscription: Subscription): void => {
  subscription.wait = "pending"
  void subscription.shared.nextSignal().then(() => {
    subscription.wait = "none"
    refreshAll(subscription)
    matchWaitToSubscribers(subscription)
  })
  // The subscribers read the tally only after the `waitAsync` has begun. So every change is either seen by this read,
  // or comes in time for its signal to end the `waitAsync`.
  refreshAll(subscription)
}

/** Keeps a `waitAsync` pending while there are subscribers, and forgets the subscription when there are none. */
const matchWaitToSubscribers = (subscription: Subscription): void => {
  const { shared, subscribers, wait } = subscription
  if (subscribers.size > 0) {
    if (wait === "none") startWaiting(subscription)
  } else if (wait === "pending") {
    subscription.wait = "stopping"
    shared.signal()
  } else if (wait === "none" && subscriptions.get(shared.id) === subscription) {
    // The comparison keeps a late call for a forgotten subscription from deleting the one that has replaced it.
    subscriptions.delete(shared.id)
  }
}

export const setListening = (shared: SharedState, subscriber: Subscriber, isListening: boolean): void => {
  const subscription = subscriptionTo(shared)
  if (isListening) subscription.subscribers.add(subscriber)
  else subscription.subscribers.delete(subscriber)
  // The caller is in the middle of a change, so a refresh must wait for a microtask.
  void Promise.resolve().then(() => {
    // A subscriber that joins a wait under way may have missed the latest signal.
    if (isListening && subscription.wait !== "none") subscriber.refresh()
    matchWaitToSubscribers(subscription)
  })
}

/** How many handles on this thread have a fiber that is suspended until another thread acts. */
let blockedHandles = 0
let keepAlive: ReturnType<typeof setInterval> | undefined
/** About 12 days. */
const keepAliveMillis = 2 ** 30

/** A pending `waitAsync` does not keep the process alive, so an idle timer does while any handle is blocked. */
export const setBlocked = (isBlocked: boolean): void => {
  blockedHandles += isBlocked ? 1 : -1
  if (isBlocked && blockedHandles === 1) keepAlive = setInterval(() => {}, keepAliveMillis)
  if (blockedHandles === 0) clearInterval(keepAlive)
}
