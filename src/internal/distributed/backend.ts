/** What a store implements. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { Pending } from "../../Checkpoint.ts"
import type { StoreError } from "../../Errors.ts"
import type { Passage } from "../../Primitive.ts"
import type { Report } from "../core/core.ts"
import type { Rounds } from "../core/rounds.ts"
import type { Ticket } from "../core/ticket.ts"
import { type AnyOptions, checkDuration } from "../input.ts"
import type { Config } from "../rules/tally.ts"
import type { StoreCore } from "./core.ts"
import { storeError } from "./errors.ts"
import type { Token } from "./names.ts"

export const defaultRetentionMillis: number = 24 * 60 * 60 * 1000

const shortestMillis = 100

export const checkMillis = (option: string, duration: Duration.Input): number => {
  const millis = Math.ceil(checkDuration(option, duration))
  if (millis >= shortestMillis && millis <= 1e12) return millis
  throw new RangeError(`${option} must be finite and at least ${shortestMillis} ms, got ${millis} ms`)
}

/** A primitive as it was created. */
export interface Creation {
  readonly config: Config
  readonly size: number
}

export interface JoinRequest extends Creation {
  readonly name: string
  /** What the caller spelled out. A policy that it left out is taken from the store. */
  readonly options: AnyOptions | undefined
}

export interface Inspected extends Creation {
  readonly report: Report
  readonly pending: ReadonlyArray<Pending>
}

type Joining<A> = (request: JoinRequest) => Effect.Effect<A, StoreError, Scope.Scope>

export interface Backend {
  readonly joinCounter: Joining<StoreCore<void>>
  readonly joinCycle: Joining<StoreCore<Passage>>
  readonly joinPool: Joining<Rounds<StoreError>>
  readonly claim: (token: Token) => Effect.Effect<Option.Option<Ticket<StoreError>>, StoreError>
  readonly inspect: (name: string) => Effect.Effect<Inspected, StoreError>
  readonly remove: (name: string) => Effect.Effect<boolean, StoreError>
}

export const checkJoin = (request: JoinRequest, stored: Creation): Effect.Effect<void, StoreError> => {
  const { config, options, size } = request
  const difference = (
    [
      ["kind", stored.config.kind, config.kind],
      ["size", stored.size, size],
      ["onFailure", stored.config.onFailure, options?.onFailure],
      ["onInterrupt", stored.config.onInterrupt, options?.onInterrupt],
      ["onLeave", stored.config.onLeave, options?.onLeave]
    ] as const
  ).find(([, has, wanted]) => wanted !== undefined && wanted !== has)
  if (difference === undefined) return Effect.void
  const [field, has, wanted] = difference
  return storeError("Mismatch", config.title, `the name is in use with ${field} ${has}, not ${wanted}`)
}
