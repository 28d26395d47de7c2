/** The requests of one process take turns at a name, so that they neither race nor each hold a connection. */
import * as Effect from "effect/Effect"
import * as Semaphore from "effect/Semaphore"

export type InTurn = <A, E>(name: string, effect: Effect.Effect<A, E>) => Effect.Effect<A, E>

interface Line {
  readonly turn: Semaphore.Semaphore
  /** The request whose turn it is, and those that wait. */
  length: number
}

export const makeTurns = (): InTurn => {
  const lines = new Map<string, Line>()

  const join = (name: string): Line => {
    const line = lines.get(name) ?? { turn: Semaphore.makeUnsafe(1), length: 0 }
    lines.set(name, line)
    line.length++
    return line
  }

  const leave = (name: string, line: Line): void => {
    line.length--
    if (line.length === 0) lines.delete(name)
  }

  return (name, effect) =>
    Effect.acquireUseRelease(
      Effect.sync(() => join(name)),
      ({ turn }) => turn.withPermit(effect),
      (line) => Effect.sync(() => leave(name, line))
    )
}
