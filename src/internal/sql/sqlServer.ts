/** The store on Effect's `SqlClient`: the engine, over tables in PostgreSQL or SQLite. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { SqlClient } from "effect/sql/SqlClient"
import type { StoreError } from "../../Errors.ts"
import type { Rules } from "../rules/rules.ts"
import { durationsOf, onSystemClock, type Options } from "../store/client.ts"
import { lookRequest, type Server, type Undelivered } from "../store/protocol.ts"
import { makeCommits } from "./batchCommitOnce.ts"
import { openDatabase } from "./database.ts"
import { makeExchange } from "./applyRequest.ts"
import { makeDivert } from "./batchCallsInTransaction.ts"
import { migrate } from "./migrations.ts"
import { makeIsOpen } from "./batchOpenJobs.ts"
import { decodeText, encodeText } from "./rowFormat.ts"
import { makeHints } from "./sqlHints.ts"
import { pageLimit } from "./statements.ts"
import { sweepForever } from "./sweep.ts"

const shortestStallMillis = 500

export const makeSqlServer = (
  layer: string,
  rulesOf: (kind: string) => Rules,
  options: (Options & { readonly prefix?: string | undefined }) | undefined
): Effect.Effect<Server, StoreError, SqlClient | Scope.Scope> =>
  Effect.gen(function* () {
    const { leaseMillis, outageMillis, retentionMillis } = durationsOf(layer, options)
    const database = yield* openDatabase(yield* migrate(layer, options))
    const engine = { dialect: database.dialect, rulesOf }
    const hints = makeHints(database)
    // Those who wait for a stalled process's lock must still have time to renew their leases.
    const stallMillis = Math.ceil(Math.min(2 ** 31 - 1, Math.max(shortestStallMillis, leaseMillis / 3)))
    const send = makeExchange(database, engine, hints, stallMillis)
    yield* Effect.forkScoped(sweepForever(database, retentionMillis))

    const scope = yield* Effect.scope
    const looking = new Set<string>()
    /** Has what a transaction committed counted soon. Any other request on the batch would count it too. */
    const look = (name: string): Effect.Effect<void> =>
      Effect.suspend(() => {
        if (looking.size === looking.add(name).size) return Effect.void
        const sending = Effect.suspend(() => {
          looking.delete(name)
          return send({ ...lookRequest(name), leaseMillis }, 0)
        })
        return Effect.asVoid(Effect.forkIn(onSystemClock(Effect.ignore(sending)), scope))
      })
    const namesOf = (statement: "due" | "names", text: string): Effect.Effect<Array<string>, Undelivered> =>
      database.use((run) =>
        Effect.map(run(statement, encodeText(text)), (rows) => rows.map(([name]) => decodeText(name as string)))
      )

    return {
      send,
      listen: hints.listen,
      due: (topic) => Effect.map(namesOf("due", topic), (names) => ({ names: Array.from(new Set(names)) })),
      names: (from) => Effect.map(namesOf("names", from), (page) => ({ names: page, next: page[pageLimit - 1] })),
      transactions: {
        ...makeCommits(database, stallMillis, outageMillis),
        isOpen: yield* makeIsOpen(database)
      },
      divert: makeDivert(database, engine, look, stallMillis)
    } satisfies Server
  }).pipe(onSystemClock)
