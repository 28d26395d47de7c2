/**
 * What a call does inside a caller's transaction.
 *
 * `add` and `seal` write notes of their own, which the engine counts once they have committed. Until then the transaction
 * holds the batch's gate, which keeps the batch from finishing and holds up nothing else.
 */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Semaphore from "effect/Semaphore"
import type { Connection } from "effect/sql/SqlConnection"
import { isSqlError, type SqlError } from "effect/sql/SqlError"
import type { JournalEntry } from "../engine/storage.ts"
import { randomId } from "../store/names.ts"
import { lookRequest, type Name, type Reply, type Request, type Server, type Undelivered } from "../store/protocol.ts"
import { refused, storeError } from "../store/storeErrors.ts"
import { transactionOf } from "./callerContext.ts"
import type { Database, Run } from "./database.ts"
import { commit, draft, type Engine } from "./planRequest.ts"
import { rowId } from "./rowFormat.ts"
import { detailed } from "./sqlErrors.ts"
import { uncounted } from "./statements.ts"

/** With `noteLimit`, this bounds the keys that one transaction of the engine takes in. */
const keysPerNote = 100
/** The most that Linux takes. */
const longestProbeSeconds = 32_767

const joining = new Set<Name>(["join", "meta", "add", "seal"])
/** These give up something that is held, so they are sent once the connection is free. */
const releasing = new Set<Name>(["settle", "finish", "finishStep", "deactivate"])

type Step<A> = Effect.Effect<A, SqlError | Undelivered>

/** Notes are counted in the order of their ids. */
let written = 0
const noteKey = (): string => `${Date.now()}.${`${++written}`.padStart(12, "0")}.${randomId()}`

export const makeDivert = (
  { dialect, hasSpare, on, sql }: Database,
  engine: Engine,
  look: (name: string) => Effect.Effect<void>,
  stallMillis: number
): NonNullable<Server["divert"]> => {
  const probeSeconds = Math.min(longestProbeSeconds, Math.ceil(stallMillis / 1000))

  /** The engine's answer, for a call that changes nothing unless it creates the batch. */
  const ask = (run: Run, request: Request): Step<Reply> =>
    Effect.flatMap(draft(engine, run, request, 0), ({ reply, write }) =>
      write?.isNew
        ? Effect.flatMap(commit(engine, run, write, true, ""), (won) =>
            won ? Effect.succeed(reply!) : ask(run, request)
          )
        : Effect.succeed(reply!)
    )

  /** Creating takes several statements, which neither an interruption nor another fiber of the caller may split. */
  const opening = new WeakMap<Connection, Semaphore.Semaphore>()
  const open = (connection: Connection, request: Request): Step<Reply> => {
    const turns = opening.get(connection) ?? Semaphore.makeUnsafe(1)
    opening.set(connection, turns)
    return turns.withPermit(Effect.uninterruptible(ask(on(connection), request)))
  }

  /** The client refuses this once SQLite has rolled back by itself. The store's own statements would commit alone. */
  const checkTransaction = dialect === "sqlite" ? sql`SELECT 1` : Effect.void

  const note = Effect.fnUntraced(function* (run: Run, request: Request) {
    const { instance, name, operations } = request
    const [operation] = operations
    const [gate] = yield* run("holdGate", instance, probeSeconds)
    if (gate === undefined) return yield* ask(run, request)
    const keys = operation![0] === "add" ? operation![1] : []
    const ids = keys.map((key) => rowId(instance, "settledJob", key))
    const settled = new Set((yield* run("get", JSON.stringify(ids))).map(([id]) => id))

    const notes: Array<JournalEntry> = operation![0] === "seal" ? [["seal"]] : []
    for (let from = 0; operation![0] === "add" && (from === 0 || from < keys.length); from += keysPerNote) {
      notes.push(["add", keys.slice(from, from + keysPerNote)])
    }
    const rows = notes.map((one) => [
      rowId(instance, "note", noteKey()),
      null,
      null,
      uncounted + instance,
      JSON.stringify(one)
    ])
    yield* run("insert", JSON.stringify(rows))
    yield* sql.afterCommit(look(name))
    return { results: [operation![0] === "add" ? ids.flatMap((id, place) => (settled.has(id) ? [place] : [])) : null] }
  })

  return ({ title, ...target }, operation) => {
    const fiber = Fiber.getCurrent()
    const connection = fiber && transactionOf(sql, fiber.context)
    if (connection === undefined) return undefined
    const asked: Request = { ...lookRequest(target.name), ...target, operations: [operation] }
    const [name] = operation
    if (asked.expects === "batch" && joining.has(name)) {
      const answer: Step<Reply | { readonly results: ReadonlyArray<unknown> }> =
        name === "add" || name === "seal" ? note(on(connection), asked) : open(connection, asked)
      const what = "the caller's transaction did not take the call"
      return {
        answer: Effect.matchEffect(Effect.andThen(checkTransaction, answer), {
          onSuccess: (reply) => ("refusal" in reply ? refused(title, reply) : Effect.succeed(reply.results[0])),
          onFailure: (error) =>
            storeError("Unavailable", title, what, isSqlError(error) ? detailed(error) : error.cause)
        })
      }
    }
    if (asked.expects === "batch" && name === "enter") {
      const what = "a wait inside a transaction could keep the batch from finishing. Wait after the commit"
      return { answer: storeError("InvalidInput", title, what) }
    }
    if (hasSpare) return undefined
    const why = "the caller's transaction holds the connection that the store needs"
    return releasing.has(name)
      ? { answer: storeError("OutcomeUnknown", title, `${why}, so this is sent when that ends`), isSentToo: true }
      : { answer: storeError("InvalidInput", title, `${why}. Make this call before or after the transaction`) }
  }
}
