/** Sends the statements of a plan's write. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { createFence, deleteFence, stopFence } from "./batchQueries.ts"
import type { Write } from "./planWrite.ts"
import type { Dialect, Run } from "./query.ts"
import { encodeText, encodeTopic, rangeOf } from "./rowFormat.ts"
import { addHints, formatHint, trimHints } from "./sqlHints.ts"
import { claimName, deleteRange, deleteRows, insertRows, replaceRows } from "./writeQueries.ts"
import { retireName, updateName, writeAll } from "./writeQueries.ts"

export interface Writer {
  readonly dialect: Dialect
  /** PostgreSQL's channel for hints. */
  readonly channel: string
  /** Tells this store's hints from those of other stores. */
  readonly sender: string
}

/** `"lost"`: another transaction came first. What this one has written must be rolled back. */
export type Race = "won" | "lost"

/** Whether PostgreSQL can take the write in one statement, and so without a transaction. */
export const fitsOneStatement = ({ creation, fence, isRemoval, rows }: Write): boolean =>
  creation === undefined && !isRemoval && fence === undefined && rows.clearedStems.length === 0

const retire = Effect.fnUntraced(function* (run: Run, instance: string): Effect.fn.Return<void, SqlError> {
  yield* run(retireName, { instance })
  yield* run(stopFence, { instance })
  yield* run(deleteFence, { instance })
})

const writeOnSqlite = Effect.fnUntraced(function* (
  run: Run,
  { nameUpdate, rows }: Write,
  hints: ReadonlyArray<string>
): Effect.fn.Return<void, SqlError> {
  yield* run(updateName, nameUpdate)
  if (rows.removedIds.length > 0) yield* run(deleteRows, { ids: rows.removedIds })
  if (rows.replaced.length > 0) yield* run(replaceRows, { rows: rows.replaced })
  if (rows.inserted.length > 0) yield* run(insertRows, { rows: rows.inserted })
  if (hints.length > 0) {
    yield* run(addHints, { hints })
    yield* run(trimHints, {})
  }
})

/** `isLocked`: the write is in a transaction that has locked the name, or is creating it. */
export const sendWrite = Effect.fnUntraced(function* (
  { channel, dialect, sender }: Writer,
  run: Run,
  write: Write,
  { isLocked }: { readonly isLocked: boolean }
): Effect.fn.Return<Race, SqlError> {
  const { creation, fence, nameUpdate, rows } = write
  const { instance } = nameUpdate
  if (creation !== undefined) {
    if (creation.expiredInstance !== undefined) yield* retire(run, creation.expiredInstance)
    const topic = creation.topic === undefined ? null : encodeTopic(creation.topic)
    const claimed = yield* run(claimName, { instance, name: encodeText(creation.name), topic })
    if (claimed.length === 0) return "lost"
  }
  for (const stem of rows.clearedStems) yield* run(deleteRange, rangeOf(stem))

  const hints = write.hints.map((hint) => formatHint(sender, hint))
  if (dialect === "pg") {
    const written = yield* run(writeAll, { ...nameUpdate, ...rows, isLocked, channel, hints })
    if (written.length === 0) return "lost"
  } else {
    yield* writeOnSqlite(run, write, hints)
  }

  if (write.isRemoval) yield* retire(run, instance)
  else if (fence === "open") yield* run(createFence, { instance })
  else if (fence === "stopped") yield* run(stopFence, { instance })
  else if (fence === "deleted") yield* run(deleteFence, { instance })
  return "won"
})
