/** The textbook versions: `Ref.modify`, one `Deferred` for each generation, and withdrawal on interruption. */
import { Deferred, Effect, Ref } from "effect"

export const plainLatch = (count: number) => {
  const state = Ref.makeUnsafe(count)
  const open = Deferred.makeUnsafe<void>()
  const change = Ref.modify(state, (left) => [
    left === 1 ? Deferred.succeed(open, undefined) : Effect.void,
    Math.max(0, left - 1)
  ])
  return { countDown: Effect.uninterruptible(Effect.flatten(change)), wait: Deferred.await(open) }
}

export const plainGroup = () => {
  const state = Ref.makeUnsafe({ count: 0, zero: Deferred.makeUnsafe<void>() })
  const increment = Ref.update(state, ({ count, zero }) => ({
    count: count + 1,
    zero: count === 0 ? Deferred.makeUnsafe<void>() : zero
  }))
  const decrement = Effect.flatten(
    Ref.modify(state, ({ count, zero }) => [
      count === 1 ? Deferred.succeed(zero, undefined) : Effect.void,
      { count: count - 1, zero }
    ])
  )
  return {
    track: (effect) =>
      Effect.acquireUseRelease(
        increment,
        () => effect,
        () => decrement
      )
  }
}

export const plainBarrier = (parties: number) => {
  const state = Ref.makeUnsafe({ arrived: 0, generation: 0, trip: Deferred.makeUnsafe<void>() })
  const withdraw = (generation) =>
    Ref.update(state, (now) => (now.generation === generation ? { ...now, arrived: now.arrived - 1 } : now))
  const wait = Effect.uninterruptibleMask((restore) =>
    Effect.flatten(
      Ref.modify(state, ({ arrived, generation, trip }) =>
        arrived + 1 === parties
          ? [
              Effect.as(Deferred.succeed(trip, undefined), { isLeader: true, generation }),
              { arrived: 0, generation: generation + 1, trip: Deferred.makeUnsafe<void>() }
            ]
          : [
              Effect.as(
                Effect.onInterrupt(restore(Deferred.await(trip)), () => withdraw(generation)),
                { isLeader: false, generation }
              ),
              { arrived: arrived + 1, generation, trip }
            ]
      )
    )
  )
  return { wait }
}

/** The limit: parking and waking, with no leader, no withdrawal and no care for the stack. */
export const bareBarrier = (parties: number) => {
  let arrived = 0
  let trip = Deferred.makeUnsafe<void>()
  const wait = Effect.suspend(() => {
    if (++arrived < parties) return Deferred.await(trip)
    const tripped = trip
    arrived = 0
    trip = Deferred.makeUnsafe()
    Deferred.doneUnsafe(tripped, Effect.void)
    return Effect.void
  })
  return { wait }
}
