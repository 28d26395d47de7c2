/** The requests of one process take turns at a name, so that they neither race nor each hold a connection. */
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"

/** How long a request that gets no answer holds up the next one. */
const longestTurnMillis = 500

export type InTurn = <A, E>(name: string, effect: Effect.Effect<A, E>) => Effect.Effect<A, E>

export const makeTurns = (): InTurn => {
  /** For each name, a latch that opens when the turn of its latest request is over. */
  const latestTurns = new Map<string, Latch.Latch>()

  return (name, effect) =>
    Effect.suspend(() => {
      const previousTurn = latestTurns.get(name)
      const turn = Latch.makeUnsafe()
      latestTurns.set(name, turn)
      let timer: ReturnType<typeof setTimeout> | undefined

      const endTurn = (): void => {
        clearTimeout(timer)
        if (latestTurns.get(name) === turn) latestTurns.delete(name)
        turn.openUnsafe()
      }
      const running = Effect.suspend(() => {
        timer = setTimeout(endTurn, longestTurnMillis)
        return effect
      })
      return Effect.ensuring(Effect.andThen(previousTurn?.await ?? Effect.void, running), Effect.sync(endTurn))
    })
}
