/**
 * Tells this thread of other threads' changes.
 *
 * A pending `Atomics.waitAsync` cannot be cancelled and does not keep the process alive. So a thread has at most one
 * for each primitive, a timer that never fires holds the process open while a fiber is blocked, and a signal ends the wait
 * once nobody listens.
 */
import type { SharedState } from "./sharedState.ts"

export interface Subscriber {
  refresh(): void
}

interface Subscription {
  readonly shared: SharedState
  readonly subscribers: Set<Subscriber>
  armed: boolean
  isEnding: boolean
}

const subscriptions = new Map<bigint, Subscription>()

const refreshAll = ({ subscribers }: Subscription): void => {
  for (const subscriber of Array.from(subscribers)) subscriber.refresh()
}

/** Arms first and reads second, so that no change falls between the two. */
const update = (subscription: Subscription): void => {
  const { shared, subscribers } = subscription
  if (subscribers.size === 0) {
    if (!subscription.armed) {
      if (subscriptions.get(shared.id) === subscription) subscriptions.delete(shared.id)
    } else if (!subscription.isEnding) {
      subscription.isEnding = true
      shared.signal()
    }
  } else if (!subscription.armed) {
    subscription.armed = true
    void shared.nextSignal().then(() => {
      subscription.armed = subscription.isEnding = false
      refreshAll(subscription)
      update(subscription)
    })
    refreshAll(subscription)
  }
}

export const setListening = (shared: SharedState, subscriber: Subscriber, listening: boolean): void => {
  const subscription = subscriptions.get(shared.id) ?? { shared, subscribers: new Set(), armed: false, isEnding: false }
  subscriptions.set(shared.id, subscription)
  if (listening) subscription.subscribers.add(subscriber)
  else subscription.subscribers.delete(subscriber)
  // Later, because the caller is in the middle of a change.
  void Promise.resolve().then(() => {
    if (subscription.armed && listening) subscriber.refresh()
    update(subscription)
  })
}

let blocked = 0
let keepAlive: ReturnType<typeof setInterval> | undefined

export const setBlocked = (isBlocked: boolean): void => {
  blocked += isBlocked ? 1 : -1
  if (isBlocked && blocked === 1) keepAlive = setInterval(() => {}, 2 ** 30)
  if (blocked === 0) clearInterval(keepAlive)
}
