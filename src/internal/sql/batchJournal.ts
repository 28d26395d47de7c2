/**
 * What `add` and `seal` do inside a caller's transaction.
 *
 * They leave the batch's state alone, since its lock would make all such transactions run one at a time. They insert
 * journal entries, which the engine counts once the transaction has committed. Until then the transaction holds the
 * batch's fence, which keeps the batch from ending and holds up nothing else.
 */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { JournalEntry } from "../engine/storage.ts"
import { randomId } from "../store/names.ts"
import type { Run } from "./query.ts"
import { readRows } from "./readQueries.ts"
import { addOrSealKind, journalGroupOf, rowId } from "./rowFormat.ts"
import { insertRows } from "./writeQueries.ts"

/** The engine counts at most `journalLimit` entries at a time, so this also bounds the keys that it adds at a time. */
const keysPerEntry = 100

let entriesWritten = 0

/**
 * Entries are counted in the order of their keys. So a key starts with the time, and then `entriesWritten`, which
 * orders this process's entries within a millisecond.
 */
const nextEntryKey = (): string => {
  entriesWritten++
  return `${Date.now()}.${String(entriesWritten).padStart(12, "0")}.${randomId()}`
}

const insertEntries = (
  run: Run,
  instance: string,
  entries: ReadonlyArray<JournalEntry>
): Effect.Effect<unknown, SqlError> => {
  const rows = entries.map((entry) => ({
    id: rowId(instance, addOrSealKind, nextEntryKey()),
    grp: journalGroupOf(instance),
    value: JSON.stringify(entry)
  }))
  return run(insertRows, { rows })
}

/** Inserts the journal entry for a `seal`, and yields that operation's result. */
export const journalSeal = (run: Run, instance: string): Effect.Effect<null, SqlError> =>
  Effect.as(insertEntries(run, instance, [["seal"]]), null)

/**
 * Inserts the journal entries for an `add`, and yields that operation's result: the indexes in `keys` of the jobs that
 * are settled already.
 */
export const journalAdd = Effect.fnUntraced(function* (
  run: Run,
  instance: string,
  keys: ReadonlyArray<string>
): Effect.fn.Return<Array<number>, SqlError> {
  const settledRowIds = keys.map((key) => rowId(instance, "settledJob", key))
  const settledRows = yield* run(readRows, { ids: settledRowIds })
  const found = new Set(settledRows.map(({ id }) => id))

  // Even an `add` of no keys leaves an entry, since it counts as activity for `idleLimit`.
  const entries: Array<JournalEntry> = [["add", keys.slice(0, keysPerEntry)]]
  for (let from = keysPerEntry; from < keys.length; from += keysPerEntry) {
    entries.push(["add", keys.slice(from, from + keysPerEntry)])
  }
  yield* insertEntries(run, instance, entries)
  return settledRowIds.flatMap((id, place) => (found.has(id) ? [place] : []))
})
