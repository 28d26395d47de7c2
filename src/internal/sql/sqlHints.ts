/** Hints between processes: PostgreSQL's notifications, or a short table that SQLite's processes poll. */
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import { randomId } from "../store/names.ts"
import type { OnHint, Server } from "../store/protocol.ts"
import { type Database, useForItself } from "./database.ts"
import type { PgPool } from "./pgClient.ts"
import type { Query } from "./query.ts"

const pollMillis = 25
/**
 * A connection that only listens gets no answers, so nothing would show that it has gone silent. The listening
 * therefore starts afresh this often.
 */
const listeningMillis = 60_000
/** How many of the latest hints SQLite's table keeps. */
const keptHints = 1000

export interface Hint {
  /** An instance that has changed, or the `topicHint` of a topic with a step that may be due. */
  readonly about: string
  /** The session that made the change, and so needs no hint. */
  readonly session?: string | undefined
}

/** A hint as it travels. None of its parts has a space. */
export const formatHint = (sender: string, { about, session }: Hint): string =>
  session === undefined ? `${sender} ${about}` : `${sender} ${about} ${session}`

export const addHints: Query<{ hints: ReadonlyArray<string> }> = {
  sqlite: (prefix) => `INSERT INTO ${prefix}_hints (hint) SELECT value FROM json_each(:hints)`
}

export const trimHints: Query = {
  sqlite: (prefix) => `DELETE FROM ${prefix}_hints WHERE id <= (SELECT max(id) FROM ${prefix}_hints) - ${keptHints}`
}

const readLatestHintId: Query<{}, number> = {
  sqlite: (prefix) => `SELECT coalesce(max(id), 0) FROM ${prefix}_hints`,
  parse: ([id]) => Number(id)
}

const readHintsAfter: Query<{ id: number }, { readonly id: number; readonly text: string }> = {
  sqlite: (prefix) => `SELECT id, hint FROM ${prefix}_hints WHERE id > :id ORDER BY id`,
  parse: ([id, hint]) => ({ id: Number(id), text: String(hint) })
}

export interface Hints {
  /** A random id at the start of each hint that this store sends, so that the store can ignore its own hints. */
  readonly sender: string
  /** Gives a hint to this store's own sessions, so that they need not wait for the database to pass it on. */
  readonly tellThisProcess: (hint: Hint) => void
  readonly listen: Server["listen"]
}

/** Yields the pool if the store may keep one of its connections for listening, until the scope closes. */
const poolToListenOn = ({ connections }: Database): Effect.Effect<PgPool | undefined, never, Scope.Scope> =>
  Effect.suspend(() => {
    if (!connections.hasRoomToListen) return Effect.undefined
    const counting = Effect.acquireRelease(connections.countListener(1), () => connections.countListener(-1))
    return Effect.as(counting, connections.pool)
  })

export const makeHints = (database: Database): Hints => {
  const { connections, dialect, prefix } = database
  const sender = randomId()
  let onHint: OnHint = () => {}

  const receive = (text: string): void => {
    const [from, about, session] = text.split(" ", 3)
    if (from !== sender && about !== undefined) onHint(about, session)
  }

  /** Anything may have changed while nobody was listening. */
  const hintAtEverything = (): void => onHint()

  const receiveNotifications = Effect.fnUntraced(function* (pool: PgPool) {
    const notifications = yield* pool.listen(prefix)
    hintAtEverything()
    while (true) {
      for (const { payload } of yield* Queue.takeAll(notifications)) receive(payload)
    }
  }, Effect.scoped)

  const listenOnPostgres = Effect.gen(function* () {
    const pool = yield* poolToListenOn(database)
    if (pool === undefined) return yield* Effect.never
    const isDistrusted = Latch.makeUnsafe()
    const onDistrust = (): unknown => isDistrusted.openUnsafe()
    yield* Effect.acquireRelease(
      Effect.sync(() => connections.onDistrust.add(onDistrust)),
      () => Effect.sync(() => connections.onDistrust.delete(onDistrust))
    )
    while (true) {
      // When the listening stops, the driver sends UNLISTEN, and destroys a connection that does not answer that.
      yield* Effect.raceFirst(receiveNotifications(pool), Effect.timeoutOption(isDistrusted.await, listeningMillis))
      // A connection to a read-only server does answer UNLISTEN, and so is back among the pool's idle connections.
      if (isDistrusted.closeUnsafe()) connections.destroyIdleInPool()
    }
  })

  const pollSqlite = Effect.gen(function* () {
    let [latestId = 0] = yield* useForItself(database, (run) => run(readLatestHintId, {}))
    hintAtEverything()
    while (true) {
      yield* Effect.sleep(pollMillis)
      for (const { id, text } of yield* useForItself(database, (run) => run(readHintsAfter, { id: latestId }))) {
        latestId = id
        receive(text)
      }
    }
  })

  return {
    sender,
    tellThisProcess: ({ about, session }) => onHint(about, session),
    listen: (listener) =>
      Effect.suspend(() => {
        onHint = listener
        return dialect === "pg" ? listenOnPostgres : pollSqlite
      })
  }
}
