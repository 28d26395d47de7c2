/** The store inside the process: its names, and when they are forgotten. */
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { StoreError } from "../../Errors.ts"
import type { Passage } from "../../Primitive.ts"
import { localRounds, type Rounds } from "../core/rounds.ts"
import { FiberCounter } from "../fiber/counter.ts"
import { FiberCycle } from "../fiber/cycle.ts"
import { isCycle } from "../rules/tally.ts"
import { quote } from "../text.ts"
import {
  type Backend,
  checkJoin,
  type Creation,
  defaultRetentionMillis,
  type JoinRequest
} from "../distributed/backend.ts"
import { missing } from "../distributed/errors.ts"
import { randomId } from "../distributed/names.ts"
import { MemoryCore } from "./core.ts"

/** One name. For a pool, `core` is the latest round. */
class Stored {
  readonly creation: Creation
  readonly instance: string = randomId()
  readonly rounds: Rounds<StoreError>
  core: MemoryCore<unknown>
  handles = 0

  constructor(creation: Creation) {
    const { config, size } = creation
    const makeCounter = (): MemoryCore<void> => new MemoryCore(new FiberCounter(config, size), this.instance)
    const rounds = localRounds(config, size, () => (this.core = makeCounter()))
    this.creation = creation
    this.core = isCycle(config) ? new MemoryCore(new FiberCycle(config, size), this.instance) : makeCounter()
    this.rounds = { ...rounds, open: Effect.suspend(() => Effect.andThen(this.core.read(), rounds.open)) }
  }
}

export const makeMemoryBackend = (clock: Clock.Clock): Backend => {
  const names = new Map<string, Stored>()
  /** When the last handle of each name closed, oldest first. */
  const idleSince = new Map<string, number>()

  const remove = (name: string): boolean => {
    names.get(name)?.core.remove()
    idleSince.delete(name)
    return names.delete(name)
  }

  const find = (name: string): Stored | undefined => {
    for (const [idle, since] of idleSince) {
      if (clock.currentTimeMillisUnsafe() - since < defaultRetentionMillis) break
      const { forkCount, lastDeadline, waiters } = names.get(idle)!.core
      const isOver = clock.currentTimeMillisUnsafe() - lastDeadline >= defaultRetentionMillis
      if (isOver && forkCount + waiters === 0) remove(idle)
    }
    return names.get(name)
  }

  const join = (request: JoinRequest): Effect.Effect<Stored, StoreError, Scope.Scope> =>
    Effect.acquireRelease(
      Effect.suspend(() => {
        const stored = find(request.name) ?? new Stored(request)
        names.set(request.name, stored)
        return Effect.map(checkJoin(request, stored.creation), () => {
          stored.handles++
          idleSince.delete(request.name)
          return stored
        })
      }),
      (stored) =>
        Effect.sync(() => {
          if (--stored.handles > 0 || names.get(request.name) !== stored) return
          idleSince.set(request.name, clock.currentTimeMillisUnsafe())
        })
    )

  return {
    joinCounter: (request) => Effect.map(join(request), ({ core }) => core as MemoryCore<void>),
    joinCycle: (request) => Effect.map(join(request), ({ core }) => core as MemoryCore<Passage>),
    joinPool: (request) => Effect.map(join(request), ({ rounds }) => rounds),
    claim: ({ checkpoint, instance, name }) =>
      Effect.withFiber((fiber) => {
        const stored = find(name)
        return stored?.instance === instance
          ? Effect.succeed(stored.core.claim(checkpoint, fiber, clock))
          : missing(quote(name))
      }),
    inspect: (name) =>
      Effect.suspend(() => {
        const stored = find(name)
        if (stored === undefined) return missing(quote(name))
        return Effect.zipWith(stored.core.report(0), stored.core.snapshot(), (report, { pending }) => ({
          ...stored.creation,
          report,
          pending
        }))
      }),
    remove: (name) => Effect.sync(() => find(name) !== undefined && remove(name))
  }
}
