import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { systemClock } from "../core/age.ts"

const patienceMillis = 1000

/** Redis keeps real time, whatever `Clock` the program has. */
export const onSystemClock = <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.provideService(effect, Clock.Clock, systemClock)

/** For the store's part in a timeout or an interruption, which must not last as long as an outage. */
export const promptly = <A, E>(answer: Effect.Effect<A, E>, orElse: () => Effect.Effect<A>): Effect.Effect<A, E> =>
  onSystemClock(Effect.timeoutOrElse(answer, { duration: patienceMillis, orElse }))
