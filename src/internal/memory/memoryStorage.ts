/** One name's rows, in maps. */
import * as Effect from "effect/Effect"
import type { Query, Row, Storage, Values } from "../engine/storage.ts"

const byKey = (a: Row<unknown>, b: Row<unknown>): number => (a.key < b.key ? -1 : 1)
const byOrder = (a: Row<unknown>, b: Row<unknown>): number => (a.order ?? 0) - (b.order ?? 0) || byKey(a, b)

/** Most rows come in order, so the map's own order serves until one does not. */
interface Table {
  rows: Map<string, Row<never>>
  last: Row<unknown> | undefined
  isSorted: boolean
}

export class MemoryStorage<Kinds = Values> implements Storage<Kinds> {
  readonly tables: Map<keyof Kinds, Table> = new Map()

  get<Kind extends keyof Kinds>(kind: Kind, key: string): Effect.Effect<Row<Kinds[Kind]> | undefined> {
    return Effect.succeed(this.tables.get(kind)?.rows.get(key))
  }

  list<Kind extends keyof Kinds>(kind: Kind, query: Query): Effect.Effect<Array<Row<Kinds[Kind]>>> {
    const table = this.tables.get(kind)
    const all = (): Array<Row<never>> => Array.from(table?.rows.values() ?? [])
    if ("group" in query)
      return Effect.succeed(
        all()
          .filter(({ group }) => group === query.group)
          .sort(byKey)
          .slice(0, query.limit)
      )
    if (table?.isSorted === false) {
      const sorted = all().sort(byOrder)
      Object.assign(table, { rows: new Map(sorted.map((row) => [row.key, row])), last: sorted.at(-1), isSorted: true })
    }
    const found: Array<Row<never>> = []
    for (const row of table?.rows.values() ?? []) {
      if (found.length === query.limit) break
      if (row.order! > (query.above ?? -1)) found.push(row)
    }
    return Effect.succeed(found)
  }

  put<Kind extends keyof Kinds>(kind: Kind, row: Row<Kinds[Kind]>): Effect.Effect<void> {
    const table = this.tables.get(kind) ?? { rows: new Map(), last: undefined, isSorted: true }
    const old = table.rows.get(row.key)
    table.isSorted &&= old ? old.order === row.order : table.last === undefined || byOrder(table.last, row) < 0
    if (old === undefined) table.last = row
    table.rows.set(row.key, row as Row<never>)
    this.tables.set(kind, table)
    return Effect.void
  }

  remove(kind?: keyof Kinds, key?: string): Effect.Effect<void> {
    if (kind === undefined) return Effect.succeed(this.tables.clear())
    const rows = this.tables.get(kind)?.rows
    if (key === undefined || (rows?.delete(key) && rows.size === 0)) this.tables.delete(kind)
    return Effect.void
  }
}
