/**
 * Applies one request atomically.
 *
 * The request is first planned without a lock, and a poll ends there. PostgreSQL then takes most writes in one statement,
 * which does nothing if the name has changed since, so no lock is held while this process could stall. Any other write,
 * and one that has lost a race, is planned again in a transaction that locks the name.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { PreventSchedulerYield } from "effect/Scheduler"
import type { SqlError } from "effect/sql/SqlError"
import { isRead, type Reply, type Request, type Undelivered } from "../store/protocol.ts"
import { cutTexts } from "./cutTexts.ts"
import type { Database } from "./database.ts"
import { type FenceLock, type NeedsFence, type Plan, type Planner, planRequest } from "./planRequest.ts"
import type { Run } from "./query.ts"
import { readRevision } from "./readQueries.ts"
import { encodeText } from "./rowFormat.ts"
import { fitsOneStatement, sendWrite, type Writer } from "./sendWrite.ts"
import { isConflict, isDuplicate, mayHaveCommitted, withDriverMessage } from "./sqlErrors.ts"
import type { Hints } from "./sqlHints.ts"
import { makeTurns } from "./turns.ts"
import { begin, commit, lockName, rollback } from "./writeQueries.ts"

/** A wait for a name's lock ends before the client would send the request again. */
const lockWaitMillis = 1500

/** After this many lost races, the request fails for now, and the client's backoff takes over. */
const raceLimit = 5

export type ApplyRequest = (request: Request, sentAt: number) => Effect.Effect<Reply, Undelivered>

export interface Settings extends Planner, Writer {
  /** How long this process may stall while it holds a lock, before the server ends its transaction. */
  readonly stallMillis: number
}

/** One try at a request, on one connection. */
interface Try {
  readonly settings: Settings
  readonly run: Run
  readonly request: Request
  readonly sentAt: number
}

type Step<A> = Effect.Effect<A, SqlError | Undelivered>

type Applied = { readonly _tag: "Applied"; readonly plan: Plan }
type LostRace = { readonly _tag: "LostRace" }
type NeedsLock = { readonly _tag: "NeedsLock" }

const applied = (plan: Plan): Applied => ({ _tag: "Applied", plan })
const lostRace: LostRace = { _tag: "LostRace" }
const needsLock: NeedsLock = { _tag: "NeedsLock" }

/** Marks a statement that commits. After some of its errors, nobody knows whether it did. */
const committing = <A>(statement: Effect.Effect<A, SqlError>): Step<A> =>
  Effect.mapError(statement, (error): SqlError | Undelivered =>
    mayHaveCommitted(error) ? { diagnosis: "unanswered", cause: withDriverMessage(error) } : error
  )

const applyWithoutLock = Effect.fnUntraced(function* ({
  request,
  run,
  sentAt,
  settings
}: Try): Effect.fn.Return<Applied | NeedsLock | NeedsFence, SqlError | Undelivered> {
  const plan = yield* planRequest(settings, run, request, sentAt, { _tag: "Untried" })
  if (plan._tag === "NeedsFence") return plan
  if (plan.write !== undefined) {
    if (settings.dialect === "sqlite" || !fitsOneStatement(plan.write)) return needsLock
    const race = yield* committing(sendWrite(settings, run, plan.write, { isLocked: false }))
    return race === "won" ? applied(plan) : needsLock
  }
  if (plan.assumes !== undefined) {
    const [revision] = yield* run(readRevision, { instance: plan.assumes.instance })
    if (revision !== plan.assumes.revision) return needsLock
  }
  return applied(plan)
})

/** Whether a try without a lock may have failed only because of another writer. */
const mayBeRace = ({ dialect }: Settings, cause: Cause.Cause<unknown>): boolean =>
  // Rows that were read at different moments can make the engine throw.
  Cause.hasDies(cause) || isDuplicate(Cause.squash(cause)) || isConflict(dialect, cause)

/** Locks the name, and tries the fence of `fenceOf` if that is given. On SQLite, `begin` has locked everything. */
const lock = ({ request, run, settings }: Try, fenceOf: string | undefined): Step<FenceLock> => {
  if (settings.dialect === "sqlite") return Effect.succeed({ _tag: "OnlyWriter" })
  const locking = run(lockName, {
    name: encodeText(request.name),
    fenceOf: fenceOf ?? null,
    waitMillis: lockWaitMillis,
    stallMillis: settings.stallMillis
  })
  return Effect.map(locking, ([row]): FenceLock => {
    if (fenceOf === undefined) return { _tag: "Untried" }
    return { _tag: "Tried", instance: fenceOf, isLocked: row?.hasFence === true }
  })
}

/** The fence is locked before the name is read, so that the plan sees all that the fence's holders have committed. */
const planUnderLock = Effect.fnUntraced(function* (
  thisTry: Try,
  fenceOf: string | undefined
): Effect.fn.Return<Plan, SqlError | Undelivered> {
  const { request, run, sentAt, settings } = thisTry
  let plan = yield* planRequest(settings, run, request, sentAt, yield* lock(thisTry, fenceOf))
  while (plan._tag === "NeedsFence") {
    plan = yield* planRequest(settings, run, request, sentAt, yield* lock(thisTry, plan.instance))
  }
  return plan
})

/** Even with the lock, it can lose a race for a free name, or with a job's own transaction for the job's receipt. */
const applyInTransaction = (thisTry: Try, fenceOf: string | undefined): Step<Applied | LostRace> => {
  const { run, settings } = thisTry
  const rollBack = Effect.ignore(run(rollback, {}))
  const transaction = Effect.gen(function* () {
    yield* run(begin, {})
    const plan = yield* planUnderLock(thisTry, fenceOf)
    const race = plan.write === undefined ? "won" : yield* sendWrite(settings, run, plan.write, { isLocked: true })
    if (race === "lost") return yield* Effect.as(rollBack, lostRace)
    yield* committing(run(commit, {}))
    return applied(plan)
  })
  return transaction.pipe(
    Effect.onError(() => rollBack),
    Effect.catchIf(isDuplicate, () => Effect.succeed(lostRace))
  )
}

const tryOnce = Effect.fnUntraced(function* (
  thisTry: Try
): Effect.fn.Return<Applied | LostRace, SqlError | Undelivered> {
  const { request, settings } = thisTry
  const surelyNeedsLock = settings.dialect === "sqlite" && !request.operations.every(isRead)
  if (surelyNeedsLock) return yield* applyInTransaction(thisTry, undefined)

  const unlocked = yield* Effect.catchCause(applyWithoutLock(thisTry), (cause) =>
    mayBeRace(settings, cause) ? Effect.succeed(needsLock) : Effect.failCause(cause)
  )
  if (unlocked._tag === "Applied") return unlocked
  return yield* applyInTransaction(thisTry, unlocked._tag === "NeedsFence" ? unlocked.instance : undefined)
})

export const makeApplyRequest = (database: Database, settings: Settings, hints: Hints): ApplyRequest => {
  const isSqlite = settings.dialect === "sqlite"
  const inTurn = makeTurns()

  const apply: ApplyRequest = Effect.fnUntraced(function* (uncut, sentAt) {
    const request = cutTexts(uncut)
    let lostRaces = 0
    while (lostRaces < raceLimit) {
      // SQLite answers without suspending. So let timers run before its transaction, and no other fiber during it.
      if (isSqlite) yield* Effect.yieldNow
      const result = yield* database.use((run) =>
        Effect.provideService(tryOnce({ settings, run, request, sentAt }), PreventSchedulerYield, isSqlite)
      )
      if (result._tag === "LostRace") {
        lostRaces++
        continue
      }
      const { reply, write } = result.plan
      for (const hint of write?.hints ?? []) hints.tellThisProcess(hint)
      if (reply !== undefined) return reply
    }
    const cause = new Error("Other transactions kept coming first")
    return yield* Effect.fail<Undelivered>({ diagnosis: "refused for now", cause })
  })

  return (request, sentAt) => {
    const applying = isSqlite ? apply(request, sentAt) : inTurn(request.name, apply(request, sentAt))
    // The engine throws only on state that it cannot use.
    return Effect.catchDefect(applying, (cause) => Effect.fail<Undelivered>({ diagnosis: "corrupt", cause }))
  }
}
