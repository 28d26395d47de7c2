/** Sends the statements of a plan's write. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { createFence, deleteFence, stopFence } from "./batchQueries.ts"
import { encodeTopic } from "./nameFormat.ts"
import type { Creation, Write } from "./planWrite.ts"
import type { Dialect, Run } from "./query.ts"
import { encodeText, rangeOf } from "./rowFormat.ts"
import { addHints, formatHint, trimHints } from "./sqlHints.ts"
import { claimName, deleteRange, deleteRows, insertRows, replaceRows } from "./writeQueries.ts"
import { createAll, type FixedColumns, lockWaitMillis, retireName, updateName, writeAll } from "./writeQueries.ts"

export interface Writer {
  readonly dialect: Dialect
  /** PostgreSQL's channel for hints. */
  readonly channel: string
  /** Tells this store's hints from those of other stores. */
  readonly sender: string
}

/** `"lost"`: another transaction came first. What the losing transaction has written must be rolled back. */
export type Race = "won" | "lost"

/** Whether PostgreSQL can take the write in one statement, and so without a transaction. */
export const fitsOneStatement = ({ creation, fence, hints, isRemoval, rows }: Write): boolean => {
  if (isRemoval || rows.clearedStems.length > 0) return false
  if (creation === undefined) return fence === undefined
  return creation.expiredInstance === undefined && hints.length === 0 && (fence === undefined || fence === "open")
}

const raceOf = (writtenRows: ReadonlyArray<unknown>): Race => (writtenRows.length > 0 ? "won" : "lost")

const fixedColumnsOf = ({ format, name, topic }: Creation): FixedColumns => ({
  name: encodeText(name),
  format,
  topic: topic === undefined ? null : encodeTopic(topic)
})

/** For a write that `fitsOneStatement`. The statement commits by itself. */
export const sendInOneStatement = (
  { channel, sender }: Writer,
  run: Run,
  { creation, fence, hints, nameUpdate, rows }: Write
): Effect.Effect<Race, SqlError> => {
  if (creation === undefined) {
    const texts = hints.map((hint) => formatHint(sender, hint))
    return Effect.map(run(writeAll, { ...nameUpdate, ...rows, isLocked: false, channel, hints: texts }), raceOf)
  }
  const creating = run(createAll, {
    ...nameUpdate,
    ...fixedColumnsOf(creation),
    rows: [...rows.replaced, ...rows.inserted],
    hasFence: fence === "open",
    waitMillis: lockWaitMillis
  })
  return Effect.map(creating, raceOf)
}

const retire = Effect.fnUntraced(function* (run: Run, instance: string): Effect.fn.Return<void, SqlError> {
  yield* run(retireName, { instance })
  yield* run(stopFence, { instance })
  yield* run(deleteFence, { instance })
})

const writeOnSqlite = Effect.fnUntraced(function* (
  run: Run,
  { nameUpdate, rows }: Write,
  hints: ReadonlyArray<string>
): Effect.fn.Return<Race, SqlError> {
  if (raceOf(yield* run(updateName, nameUpdate)) === "lost") return "lost"
  if (rows.removedIds.length > 0) yield* run(deleteRows, { ids: rows.removedIds })
  if (rows.replaced.length > 0) yield* run(replaceRows, { rows: rows.replaced })
  if (rows.inserted.length > 0) yield* run(insertRows, { rows: rows.inserted })
  if (hints.length > 0) {
    yield* run(addHints, { hints })
    yield* run(trimHints, {})
  }
  return "won"
})

/** For any write, inside a transaction that has locked the name or is creating it. */
export const sendInTransaction = Effect.fnUntraced(function* (
  { channel, dialect, sender }: Writer,
  run: Run,
  write: Write
): Effect.fn.Return<Race, SqlError> {
  const { creation, fence, nameUpdate, rows } = write
  const { instance } = nameUpdate
  if (creation !== undefined) {
    if (creation.expiredInstance !== undefined) yield* retire(run, creation.expiredInstance)
    const claim = { instance, ...fixedColumnsOf(creation) }
    if (raceOf(yield* run(claimName, claim)) === "lost") return "lost"
  }
  for (const stem of rows.clearedStems) yield* run(deleteRange, rangeOf(stem))

  const hints = write.hints.map((hint) => formatHint(sender, hint))
  const race =
    dialect === "pg"
      ? raceOf(yield* run(writeAll, { ...nameUpdate, ...rows, isLocked: true, channel, hints }))
      : yield* writeOnSqlite(run, write, hints)
  if (race === "lost") return "lost"

  if (write.isRemoval) yield* retire(run, instance)
  else if (fence === "open") yield* run(createFence, { instance })
  else if (fence === "stopped") yield* run(stopFence, { instance })
  else if (fence === "deleted") yield* run(deleteFence, { instance })
  return "won"
})
