/** Hints between processes: PostgreSQL's notifications, or a short table that SQLite's processes poll. */
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import { randomId } from "../store/names.ts"
import type { OnHint, Server } from "../store/protocol.ts"
import type { Database } from "./database.ts"

const pollMillis = 25

type Listen = (
  channel: string
) => Effect.Effect<Queue.Dequeue<{ readonly payload: string }, unknown>, unknown, Scope.Scope>

export interface Hints {
  /** Starts the hints that this store sends, so that it can tell them from those of others. */
  readonly sender: string
  /** Tells this process, which need not wait for the database. */
  readonly tell: (hint: string) => void
  readonly listen: Server["listen"]
}

export const makeHints = ({ canListen, dialect, prefix, sql, use }: Database): Hints => {
  const sender = randomId()
  let onHint: OnHint | undefined
  const receive = (message: string): void => {
    const [from, instance, session] = message.split(" ", 3)
    if (from !== sender && instance !== undefined) onHint?.(instance, session)
  }

  const notifications = Effect.gen(function* () {
    const { listen } = sql as { readonly listen?: Listen }
    if (!canListen || listen === undefined) return yield* Effect.never
    const messages = yield* listen(prefix)
    // Anything may have changed before this began.
    onHint?.()
    while (true) for (const { payload } of yield* Queue.takeAll(messages)) receive(payload)
  })

  const polls = Effect.gen(function* () {
    let last = Number((yield* use((run) => run("lastHint")))[0]![0])
    onHint?.()
    while (true) {
      yield* Effect.sleep(pollMillis)
      for (const [id, hint] of yield* use((run) => run("hintsAfter", last))) {
        last = Number(id)
        receive(hint as string)
      }
    }
  })

  return {
    sender,
    tell: (hint) => onHint?.(...hint.split(" ", 2)),
    listen: (listener) => Effect.suspend(() => ((onHint = listener), dialect === "pg" ? notifications : polls))
  }
}
