/**
 * What becomes of a call inside a caller's transaction. Opening a batch, `add` and `seal` join the transaction. Any other
 * call goes to the store as usual, or is refused if the transaction holds the only connection.
 */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Semaphore from "effect/Semaphore"
import type { Connection } from "effect/sql/SqlConnection"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import type { StoreError } from "../../Errors.ts"
import { lookRequest, type Name, type Operation, type Refusal, type Request } from "../store/protocol.ts"
import type { Server, Undelivered } from "../store/protocol.ts"
import { refused, storeError } from "../store/storeErrors.ts"
import type { Diversion } from "../store/transactionProtocol.ts"
import type { Settings } from "./applyRequest.ts"
import { journalAdd, journalSeal } from "./batchJournal.ts"
import { holdFence } from "./batchQueries.ts"
import { transactionOf } from "./callerContext.ts"
import type { Database } from "./database.ts"
import { planRequest } from "./planRequest.ts"
import type { Run } from "./query.ts"
import { sendWrite } from "./sendWrite.ts"
import { withDriverMessage } from "./sqlErrors.ts"

/** The longest interval between TCP probes that Linux takes. */
const longestProbeSeconds = 32_767

/** These give up something that is held, so they are worth sending once the connection is free. */
const releasingOperations = new Set<Name>(["settle", "finish", "finishStep", "deactivate"])

/** The answer to a request of one operation. */
type Answer = Refusal | { readonly results: ReadonlyArray<unknown> | "lost" }

type Step<A> = Effect.Effect<A, SqlError | Undelivered>

/** The engine's answer. Of the engine's writes, only one that creates the batch is made. */
const askEngine = Effect.fnUntraced(function* (
  settings: Settings,
  run: Run,
  request: Request
): Effect.fn.Return<Answer, SqlError | Undelivered> {
  while (true) {
    const plan = yield* planRequest(settings, run, request, 0, { _tag: "NotOurs" })
    if (plan._tag === "NeedsFence" || plan.reply === undefined) {
      return yield* Effect.die(new Error("A plan in a caller's transaction touched the journal"))
    }
    if (plan.write?.creation === undefined) return plan.reply
    const race = yield* sendWrite(settings, run, plan.write, { isLocked: true })
    if (race === "won") return plan.reply
  }
})

const withoutSpareConnection = (title: string, operation: Name): Diversion => {
  const why = "the caller's transaction holds the connection that the store needs"
  if (releasingOperations.has(operation)) {
    return { answer: storeError("OutcomeUnknown", title, `${why}, so this is sent when that ends`), isSentToo: true }
  }
  return { answer: storeError("InvalidInput", title, `${why}. Make this call before or after the transaction`) }
}

/** `countJournalSoon` is run for a name when a transaction that has left it journal entries has committed. */
export const makeDivert = (
  { dialect, hasSpare, runOn, sql }: Database,
  settings: Settings,
  countJournalSoon: (name: string) => Effect.Effect<void>
): NonNullable<Server["divert"]> => {
  const probeSeconds = Math.min(longestProbeSeconds, Math.ceil(settings.stallMillis / 1000))
  const openingLocks = new WeakMap<Connection, Semaphore.Semaphore>()

  /** Creating takes several statements, which neither an interruption nor another fiber of the caller may split. */
  const open = (connection: Connection, request: Request): Step<Answer> => {
    const lock = openingLocks.get(connection) ?? Semaphore.makeUnsafe(1)
    openingLocks.set(connection, lock)
    return lock.withPermit(Effect.uninterruptible(askEngine(settings, runOn(connection), request)))
  }

  const addOrSeal = Effect.fnUntraced(function* (
    run: Run,
    request: Request,
    operation: Operation<"add" | "seal">
  ): Effect.fn.Return<Answer, SqlError | Undelivered> {
    const { instance, name } = request
    const heldFences = yield* run(holdFence, { instance, probeSeconds })
    // The batch has stopped, ended or gone, and the engine knows which.
    if (heldFences.length === 0) return yield* askEngine(settings, run, request)
    const result = yield* operation[0] === "add" ? journalAdd(run, instance, operation[1]) : journalSeal(run, instance)
    yield* sql.afterCommit(countJournalSoon(name))
    return { results: [result] }
  })

  /**
   * After some errors SQLite rolls back by itself, and the store's statements would then commit alone. The client
   * notices that, and refuses a statement of its own.
   */
  const checkStillInTransaction: Step<unknown> = dialect === "sqlite" ? sql`SELECT 1` : Effect.void

  const joinTransaction = (title: string, call: Step<Answer>): Diversion => ({
    answer: Effect.matchEffect(Effect.andThen(checkStillInTransaction, call), {
      onSuccess: (answer): Effect.Effect<unknown, StoreError> =>
        "refusal" in answer ? refused(title, answer) : Effect.succeed(answer.results[0]),
      onFailure: (error) => {
        const cause = isSqlError(error) ? withDriverMessage(error) : error.cause
        return storeError("Unavailable", title, "the caller's transaction did not take the call", cause)
      }
    })
  })

  return ({ title, ...target }, operation) => {
    const fiber = Fiber.getCurrent()
    const connection = fiber && transactionOf(sql, fiber.context)
    if (connection === undefined) return undefined
    if (target.expects === "batch") {
      const request: Request = { ...lookRequest(target.name), ...target, operations: [operation] }
      switch (operation[0]) {
        case "join":
        case "meta":
          return joinTransaction(title, open(connection, request))
        case "add":
        case "seal":
          return joinTransaction(title, addOrSeal(runOn(connection), request, operation))
        case "enter": {
          const what = "a wait inside a transaction could keep the batch from finishing. Wait after the commit"
          return { answer: storeError("InvalidInput", title, what) }
        }
      }
    }
    return hasSpare ? undefined : withoutSpareConnection(title, operation[0])
  }
}
