/**
 * Which connection the store's commands go over.
 *
 * Usually that is the `Redis` service's shared connection. The service has no way to replace it, and node-redis
 * keeps a connection that has gone silent, or whose server has become a replica. But the service can reserve a
 * connection from a pool, which opens a new one. So until the shared connection works again, the store uses a reserved
 * connection: the fallback.
 *
 * A service that cannot reserve connections has to replace the shared one itself, as ioredis can.
 */
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type { Redis, RedisError } from "effect/persistence/Redis"
import type * as Scope from "effect/Scope"
import { onSystemClock } from "../store/client.ts"
import type { Copy } from "../store/protocol.ts"
import { diagnose, isFromReplica } from "./redisErrors.ts"

/** How long the shared connection has to answer a probe before a fallback is opened. Redis may only have been slow. */
const headStartMillis = 100
/** How long a fallback has to connect and to answer its probe. */
const openingMillis = 2000
/** The pause after a failed probe. */
const pauseMillis = 1000

type Send = Redis["Service"]["send"]

export interface Connection {
  /** Sends one command for a copy of a request. */
  readonly send: (copy: Copy, command: string, args: ReadonlyArray<string>) => Effect.Effect<unknown, RedisError>
  /** Waits until a fallback is next taken into use. Any connection that was open before then is suspect. */
  readonly nextFallback: Effect.Effect<void>
}

/** The shared connection or a fallback. */
interface Route {
  readonly send: Send
  /** Opens when the connection is given up. */
  readonly isGivenUp: Latch.Latch
}

/** `absentKey` is a key that never exists. */
export const makeConnection = Effect.fnUntraced(function* (
  redis: Redis["Service"],
  absentKey: string
): Effect.fn.Return<Connection, never, Scope.Scope> {
  const shared: Route = { send: redis.send, isGivenUp: Latch.makeUnsafe(false) }
  let current = shared
  /**
   * Commands wait while this is closed: from when a connection is given up until the first try to replace it has ended.
   */
  const isChosen = Latch.makeUnsafe(true)
  const fallbackTaken = Latch.makeUnsafe(false)

  const use = (route: Route): void => {
    current = route
    isChosen.openUnsafe()
  }

  const giveUp = (route: Route): void => {
    // Many commands fail on one connection, and only the first failure starts its replacement.
    if (route !== current || route.isGivenUp.isOpen()) return
    isChosen.closeUnsafe()
    route.isGivenUp.openUnsafe()
  }

  /** Succeeds if a primary answers. `UNLINK` is a write that a replica refuses, and a full Redis does not. */
  const probe = (send: Send): Effect.Effect<unknown, RedisError> =>
    Effect.catchIf(
      Effect.suspend(() => send("UNLINK", absentKey)),
      // A Redis user who may only read is refused `UNLINK` even by a primary. The refusal counts as a success, since
      // it shows that the connection works, and no probe of that user could pass otherwise.
      (error) => diagnose(error) === "refused",
      () => Effect.void
    )

  const untilSharedWorks = probe(shared.send).pipe(
    Effect.tapError(() => Effect.sleep(pauseMillis)),
    Effect.eventually
  )

  /**
   * Reserves a fallback, and sends commands over it until it is given up. The pool closes a connection on which a
   * command has failed or was interrupted, so the next fallback is a new connection.
   */
  const useOneFallback = Effect.scoped(
    Effect.gen(function* () {
      const opening = Effect.tap(redis.reserve, ({ send }) => probe(send))
      const { send } = yield* Effect.timeout(opening, openingMillis)
      const fallback: Route = { send, isGivenUp: Latch.makeUnsafe(false) }
      use(fallback)
      yield* fallbackTaken.release
      yield* fallback.isGivenUp.await
    })
  )

  /** With no fallback to be had, commands try the shared connection, which the client may have replaced by itself. */
  const goWithout = Effect.suspend(() => {
    use(shared)
    return Effect.sleep(pauseMillis)
  })

  const useFallbacks = Effect.forever(Effect.catchCause(useOneFallback, () => goWithout))

  const recoverOnce = Effect.gen(function* () {
    yield* shared.isGivenUp.await
    yield* Effect.raceFirst(untilSharedWorks, Effect.delay(useFallbacks, headStartMillis))
    shared.isGivenUp.closeUnsafe()
    use(shared)
  })
  yield* Effect.forkScoped(onSystemClock(Effect.forever(recoverOnce)))

  const sendNow: Connection["send"] = (copy, command, args) => {
    const route = current
    copy.onSent()
    return route.send(command, ...args).pipe(
      Effect.onInterrupt(() =>
        Effect.sync(() => {
          if (copy.isSilent) giveUp(route)
        })
      ),
      Effect.tapError((error) =>
        Effect.sync(() => {
          // The shared connection reconnects when its socket closes, and a fallback does not.
          const isClosedFallback = route !== shared && diagnose(error) === "unanswered"
          if (isClosedFallback || isFromReplica(error)) giveUp(route)
        })
      )
    )
  }

  const send: Connection["send"] = (copy, command, args) =>
    Effect.suspend(() => {
      if (isChosen.isOpen()) return sendNow(copy, command, args)
      copy.onQueued()
      return Effect.flatMap(isChosen.await, () => send(copy, command, args))
    })

  return { send, nextFallback: fallbackTaken.await }
})
