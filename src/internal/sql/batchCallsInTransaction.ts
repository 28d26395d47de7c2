/**
 * What becomes of a call inside a caller's transaction. Opening a batch, `add` and `seal` join the transaction. Any
 * other call goes to the store as usual, or is refused if the transaction holds the only connection. A finishing step
 * that holds the only connection reads its own batch's jobs on that connection.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Semaphore from "effect/Semaphore"
import type { Connection } from "effect/sql/SqlConnection"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import type { StoreError } from "../../Errors.ts"
import { notHalted } from "../rules/tally.ts"
import { onSystemClock } from "../store/client.ts"
import { lookRequest, type Name, type Operation, type Refusal, type Reply, type Request } from "../store/protocol.ts"
import { type Server, type Undelivered, unwatchedCopy } from "../store/protocol.ts"
import { refused, storeError } from "../store/storeErrors.ts"
import type { Diversion } from "../store/transactionProtocol.ts"
import { raceLimit, type Settings } from "./applyRequest.ts"
import { journalAdd, journalSeal } from "./batchJournal.ts"
import { InstanceOfStep } from "./batchCommitOnce.ts"
import { holdFence } from "./batchQueries.ts"
import { transactionOf } from "./callerContext.ts"
import type { Database } from "./database.ts"
import { overdueMillis } from "./loan.ts"
import { planRequest } from "./planRequest.ts"
import type { Run } from "./query.ts"
import { sendInTransaction } from "./sendWrite.ts"
import { withDriverMessage } from "./sqlErrors.ts"

/** The longest interval between TCP probes that Linux takes. */
const longestProbeSeconds = 32_767

/**
 * These operations let go of a checkpoint, an attempt, a finishing step or a round. So they are still worth sending
 * once the caller's transaction has freed the connection.
 */
const releasingOperations = new Set<Name>(["settle", "finish", "finishStep", "deactivate"])

/** The answer to a request of one operation. */
type Answer = Refusal | { readonly results: ReadonlyArray<unknown> | "lost" }

type Step<A> = Effect.Effect<A, SqlError | Undelivered>

const notTaken = (why: string): Step<never> => Effect.fail({ diagnosis: "refused", cause: new Error(why) })

/**
 * Runs the engine in the caller's transaction, and yields its answer. What the engine would write is thrown away,
 * unless it creates the batch.
 */
const askEngine = Effect.fnUntraced(function* (
  settings: Settings,
  run: Run,
  request: Request
): Effect.fn.Return<Reply, SqlError | Undelivered> {
  for (let lostRaces = 0; lostRaces < raceLimit; lostRaces++) {
    const plan = yield* planRequest(settings, run, request, unwatchedCopy.sentAt, { _tag: "NotOurs" })
    if (plan._tag === "NeedsFence" || plan.reply === undefined) {
      return yield* Effect.die(new Error("A plan in a caller's transaction touched the journal"))
    }
    if (plan.write?.creation === undefined) return plan.reply
    const race = yield* sendInTransaction(settings, run, plan.write)
    if (race === "won") return plan.reply
  }
  return yield* notTaken("Other transactions kept coming first")
})

/**
 * Interrupting a statement would abort the caller's transaction, or leave half of a batch in it. So an interruption
 * first gives `call` a moment to end. After that, and after `limitMillis` in any case, `call` is interrupted, and the
 * caller does not wait for that.
 */
const withoutSplitting = <A>(call: Step<A>, limitMillis: number): Step<A> =>
  Effect.acquireUseRelease(
    Effect.forkDetach(call, { startImmediately: true }),
    (fiber) =>
      Effect.timeoutOrElse(Fiber.join(fiber), {
        duration: limitMillis,
        orElse: () => notTaken("The database did not answer")
      }),
    Effect.fnUntraced(function* (fiber, exit) {
      if (Exit.hasInterrupts(exit)) yield* Effect.timeoutOption(Fiber.await(fiber), overdueMillis)
      fiber.interruptUnsafe()
    })
  ).pipe(onSystemClock)

const withoutSpareConnection = (title: string, operation: Name): Diversion => {
  const why = "the caller's transaction holds the connection that the store needs"
  if (releasingOperations.has(operation)) {
    return { answer: storeError("OutcomeUnknown", title, `${why}, so this is sent when that ends`), isSentToo: true }
  }
  return { answer: storeError("InvalidInput", title, `${why}. Make this call before or after the transaction`) }
}

/** `countJournalSoon` is run for a name when a transaction that has left it journal entries has committed. */
export const makeDivert = (
  { connections, dialect, runOn, sql }: Database,
  settings: Settings,
  countJournalSoon: (name: string) => Effect.Effect<void>
): NonNullable<Server["divert"]> => {
  const probeSeconds = Math.min(longestProbeSeconds, Math.ceil(settings.stallMillis / 1000))
  const limitMillis = Math.max(overdueMillis, settings.outageMillis)
  const openingLocks = new WeakMap<Connection, Semaphore.Semaphore>()

  /** Opens a batch. Creating one takes several statements, so the fibers of one transaction open batches in turn. */
  const open = (connection: Connection, request: Request): Step<Answer> => {
    const lock = openingLocks.get(connection) ?? Semaphore.makeUnsafe(1)
    openingLocks.set(connection, lock)
    return lock.withPermit(askEngine(settings, runOn(connection), request))
  }

  const addOrSeal = Effect.fnUntraced(function* (
    run: Run,
    request: Request,
    operation: Operation<"add" | "seal">
  ): Effect.fn.Return<Answer, SqlError | Undelivered> {
    const { instance, name } = request
    const heldFences = yield* run(holdFence, { instance, probeSeconds })
    if (heldFences.length === 0) {
      // With no open fence, the batch should have stopped, finished or been removed, and the engine knows which. If the
      // batch is open all the same, the engine's answer would report a success, although nothing was written.
      const reply = yield* askEngine(settings, run, request)
      const isOpen = "tally" in reply && reply.tally.halt === notHalted
      return isOpen ? yield* notTaken("The batch is open, but its row in the table of gates is not") : reply
    }
    const result = yield* operation[0] === "add" ? journalAdd(run, instance, operation[1]) : journalSeal(run, instance)
    yield* sql.afterCommit(countJournalSoon(name))
    return { results: [result] }
  })

  /**
   * After some errors SQLite rolls back by itself, and the store's statements would then commit alone. The client
   * notices the rollback, and fails any statement that goes through `sql`, such as this one.
   */
  const checkStillInTransaction: Step<unknown> = dialect === "sqlite" ? sql`SELECT 1` : Effect.void

  const joinTransaction = (title: string, call: Step<Answer>): Diversion => ({
    answer: Effect.matchEffect(withoutSplitting(Effect.andThen(checkStillInTransaction, call), limitMillis), {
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
    if (fiber === undefined || connection === undefined) return undefined
    const isBatchOfStep = fiber.getRef(InstanceOfStep) === target.instance
    if (operation[0] === "remove" && isBatchOfStep) {
      const what = "a finishing step cannot commit once its batch is gone. Remove the batch in sql.afterCommit"
      return { answer: storeError("InvalidInput", title, what) }
    }
    if (target.expects === "batch") {
      const request: Request = { ...lookRequest(target.name), ...target, operations: [operation] }
      switch (operation[0]) {
        case "join":
        case "meta":
          return joinTransaction(title, open(connection, request))
        case "data":
          return joinTransaction(title, askEngine(settings, runOn(connection), request))
        case "jobs":
        case "progress":
          // `askEngine` does not count the journal, so it could miss a job. That cannot happen once the batch's step
          // has started. With a spare connection, the store answers as usual.
          if (!isBatchOfStep || connections.hasSpare) break
          return joinTransaction(title, askEngine(settings, runOn(connection), request))
        case "retryStatus": {
          const what = "a retry cannot be opened inside a transaction. Open it before or after"
          return { answer: storeError("InvalidInput", title, what) }
        }
        case "add":
        case "seal":
          return joinTransaction(title, addOrSeal(runOn(connection), request, operation))
        case "enter": {
          const what = "a wait inside a transaction could keep the batch from finishing. Wait after the commit"
          return { answer: storeError("InvalidInput", title, what) }
        }
      }
    }
    return connections.hasSpare ? undefined : withoutSpareConnection(title, operation[0])
  }
}
