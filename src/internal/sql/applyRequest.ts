/**
 * Applies one request atomically.
 *
 * It is first drafted without a lock. A poll ends there. PostgreSQL then takes most writes in one statement, which does
 * nothing if the name has changed since, so no lock is held while this process could stall. Whatever is left, and
 * whatever lost a race, is drafted again in a transaction that locks the name.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { PreventSchedulerYield } from "effect/Scheduler"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import { isRead, type Reply, type Request, type Undelivered } from "../store/protocol.ts"
import type { Database, Run } from "./database.ts"
import { commit, type Draft, draft, type Engine, isSimple } from "./planRequest.ts"
import { bounded, encodeText } from "./rowFormat.ts"
import { detailed, isConflict, mayHaveCommitted } from "./sqlErrors.ts"
import type { Hints } from "./sqlHints.ts"

/** It ends before the client sends the request again. */
const lockMillis = 1500
/** How long a request that gets no answer holds up this process's next one on the name. */
const turnMillis = 500

/** After losing this many races, the client's backoff takes over. */
const raceLimit = 5
const contended: Undelivered = {
  diagnosis: "refused for now",
  cause: new Error("Other transactions kept coming first")
}

export type Exchange = (request: Request, sentAt: number) => Effect.Effect<Reply, Undelivered>
type Step<A> = Effect.Effect<A, SqlError | Undelivered>

/** Ends a draft that cannot go on without the batch's gate. */
class NeedsGate implements Undelivered {
  readonly diagnosis = "refused for now"
  readonly cause = undefined
  readonly instance: string

  constructor(instance: string) {
    this.instance = instance
  }
}

const needsGate = (instance: string): Effect.Effect<never, Undelivered> => Effect.fail(new NeedsGate(instance))

const committing = <A>(statement: Effect.Effect<A, SqlError>): Step<A> =>
  Effect.mapError(statement, (error) =>
    mayHaveCommitted(error) ? { diagnosis: "unanswered" as const, cause: detailed(error) } : error
  )

const isDuplicate = (error: unknown): boolean => isSqlError(error) && error.reason._tag === "UniqueViolation"

/** Sessions of one process take turns at a name, so that they neither race nor each hold a connection. */
const makeTurns = (): (<A, E>(name: string, effect: Effect.Effect<A, E>) => Effect.Effect<A, E>) => {
  const last = new Map<string, Promise<void>>()
  return (name, effect) =>
    Effect.suspend(() => {
      const earlier = last.get(name)
      let end!: () => void
      let timer: ReturnType<typeof setTimeout> | undefined
      const turn = new Promise<void>((resolve) => {
        end = () => (clearTimeout(timer), last.get(name) === turn && last.delete(name), resolve())
      })
      last.set(name, turn)
      const running = Effect.suspend(() => ((timer = setTimeout(end, turnMillis)), effect))
      const waiting = earlier === undefined ? Effect.void : Effect.promise(() => earlier)
      return Effect.ensuring(Effect.andThen(waiting, running), Effect.sync(end))
    })
}

export const makeExchange = (database: Database, engine: Engine, hints: Hints, stallMillis: number): Exchange => {
  const isPg = database.dialect === "pg"
  const inTurn = makeTurns()

  /** Yields nothing if it takes a lock, or the instance whose gate it takes too. */
  const unlocked = (run: Run, request: Request, sentAt: number): Step<Draft | string | undefined> =>
    Effect.flatMap(draft(engine, run, request, sentAt, needsGate), (drafted): Step<Draft | undefined> => {
      const { check, write } = drafted
      if (write !== undefined) {
        if (!isPg || !isSimple(write)) return Effect.succeed(undefined)
        return Effect.map(committing(commit(engine, run, write, false, hints.sender)), (won) =>
          won ? drafted : undefined
        )
      }
      if (check === undefined) return Effect.succeed(drafted)
      return Effect.map(run("revision", check[0]), ([row]) => (Number(row?.[0]) === check[1] ? drafted : undefined))
    }).pipe(
      Effect.catchCause((cause): Step<string | undefined> => {
        const error = Cause.squash(cause)
        if (error instanceof NeedsGate) return Effect.succeed(error.instance)
        // Rows of different moments can make the engine throw.
        const isRace = Cause.hasDies(cause) || isDuplicate(error) || isConflict(database.dialect, cause)
        return isRace ? Effect.succeed(undefined) : Effect.failCause(cause)
      })
    )

  /** The gate is taken before the name is read, so that whatever its holders have committed is seen. */
  const locked = (run: Run, request: Request, sentAt: number, gate: string | undefined): Step<Draft> => {
    const locking = isPg
      ? Effect.map(
          run("lock", encodeText(request.name), stallMillis, lockMillis, gate ?? null),
          ([row]) => row![3] !== null
        )
      : Effect.succeed(true)
    return Effect.flatMap(locking, (isHad) =>
      draft(engine, run, request, sentAt, (instance) =>
        !isPg || instance === gate ? Effect.succeed(isHad) : needsGate(instance)
      )
    ).pipe(
      Effect.catch((error) =>
        error instanceof NeedsGate ? locked(run, request, sentAt, error.instance) : Effect.fail(error)
      )
    )
  }

  /** Yields nothing if it lost a race for a new name, or with a job's own transaction. */
  const transaction = (run: Run, request: Request, sentAt: number, gate?: string): Step<Draft | undefined> => {
    const rollback = Effect.ignore(run("rollback"))
    return Effect.gen(function* () {
      yield* run("begin")
      const drafted = yield* locked(run, request, sentAt, gate)
      if (drafted.write !== undefined && !(yield* commit(engine, run, drafted.write, true, hints.sender)))
        return yield* Effect.as(rollback, undefined)
      return yield* Effect.as(committing(run("commit")), drafted)
    }).pipe(
      Effect.onError(() => rollback),
      Effect.catchIf(isDuplicate, () => Effect.succeed(undefined))
    )
  }

  const once = Effect.fnUntraced(function* (run: Run, request: Request, sentAt: number) {
    const mayBeEnough = isPg || request.operations.every(isRead)
    const first = mayBeEnough ? yield* unlocked(run, request, sentAt) : undefined
    return typeof first === "object" ? first : yield* transaction(run, request, sentAt, first)
  })

  const answer: Exchange = Effect.fnUntraced(function* (request, sentAt) {
    const sent = { ...request, operations: request.operations.map(bounded) }
    for (let races = 0; races < raceLimit;) {
      // SQLite answers at once. Timers get their turn before its transaction, and no other fiber gets one during it.
      if (!isPg) yield* Effect.yieldNow
      const drafted = yield* database.use((run) =>
        Effect.provideService(once(run, sent, sentAt), PreventSchedulerYield, !isPg)
      )
      for (const hint of drafted?.write?.hints ?? []) hints.tell(hint)
      if (drafted?.reply !== undefined) return drafted.reply
      if (drafted === undefined) races++
    }
    return yield* Effect.fail(contended)
  })

  return (request, sentAt) =>
    Effect.catchDefect(isPg ? inTurn(request.name, answer(request, sentAt)) : answer(request, sentAt), (cause) =>
      Effect.fail<Undelivered>({ diagnosis: "corrupt", cause })
    )
}
