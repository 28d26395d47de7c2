import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Config } from "../rules/tally.ts"
import type { Core } from "./core.ts"

/** What a back end implements for a `PoolBarrier`. */
export interface Rounds<E> {
  readonly config: Config
  readonly size: number
  /** A clean counter for the life of the scope, or `undefined` while another is in use. */
  readonly open: Effect.Effect<Core<void, E> | undefined, E, Scope.Scope>
}

/** Gives each round a counter of its own, so a straggler cannot reach the next one. */
export const localRounds = <E>(config: Config, size: number, makeCounter: () => Core<void, E>): Rounds<E> => {
  let active = false
  return {
    config,
    size,
    open: Effect.acquireRelease(
      Effect.sync(() => {
        if (active) return undefined
        const counter = makeCounter()
        active = true
        return counter
      }),
      (counter) => Effect.sync(() => (active &&= counter === undefined))
    )
  }
}
