/** One name's rows, in maps. */
import * as Effect from "effect/Effect"
import type { OrderedRow, Row, RowPage, Storage, Values } from "../engine/storage.ts"
import { pageLimit } from "../store/batchProtocol.ts"

const byKey = (a: Row<unknown>, b: Row<unknown>): number => (a.key < b.key ? -1 : 1)
const byOrder = (a: Row<unknown>, b: Row<unknown>): number => (a.order ?? 0) - (b.order ?? 0) || byKey(a, b)

const hasOrder = <Value>(row: Row<Value>): row is OrderedRow<Value> => row.order !== undefined

/**
 * The rows of one kind. Rows are mostly put in ascending order, so the insertion order of the map `rows` is usually the
 * right one. `inOrder` sorts the map only after a `put` has broken that order.
 */
export class Table<Value> {
  rows: Map<string, Row<Value>> = new Map()
  /** The row that was added at the end of the map. It may have been removed since. */
  #last: Row<Value> | undefined
  #isSorted = true
  /** The rows as an array, kept between calls of `page`, because a `Map` cannot be read from a given index. */
  #paged: ReadonlyArray<Row<Value>> = []

  put(row: Row<Value>): void {
    const replaced = this.rows.get(row.key)
    if (replaced === undefined) {
      if (this.#last !== undefined && byOrder(this.#last, row) >= 0) this.#isSorted = false
      this.#last = row
    } else if (replaced.order !== row.order) {
      this.#isSorted = false
    }
    this.rows.set(row.key, row)
  }

  inOrder(limit: number, above: number = -Infinity): Array<OrderedRow<Value>> {
    if (!this.#isSorted) this.#sort()
    const found: Array<OrderedRow<Value>> = []
    for (const row of this.rows.values()) {
      if (found.length === limit) break
      if (hasOrder(row) && row.order > above) found.push(row)
    }
    return found
  }

  inGroup(limit: number, group: string): Array<Row<Value>> {
    const members = Array.from(this.rows.values()).filter((row) => row.group === group)
    return members.sort(byKey).slice(0, limit)
  }

  /**
   * One page of rows, from the index `start`. Use this only for a kind whose rows have no order and are never replaced
   * or removed, so that each row keeps its index in the map.
   */
  page(start: number): RowPage<Value> {
    const end = start + pageLimit.jobs
    const lacksRows = this.#paged.length < Math.min(end, this.rows.size)
    if (lacksRows) this.#paged = Array.from(this.rows.values())
    return { rows: this.#paged.slice(start, end), next: end < this.rows.size ? `${end}` : undefined }
  }

  #sort(): void {
    const sorted = Array.from(this.rows.values()).sort(byOrder)
    this.rows = new Map(sorted.map((row) => [row.key, row]))
    this.#last = sorted.at(-1)
    this.#isSorted = true
  }
}

export class MemoryStorage<Kinds = Values> implements Storage<Kinds> {
  /** A kind has a table only while it has rows. */
  readonly #tables = new Map<keyof Kinds, Table<unknown>>()

  #tableOf<Kind extends keyof Kinds>(kind: Kind): Table<Kinds[Kind]> | undefined {
    return this.#tables.get(kind) as Table<Kinds[Kind]> | undefined
  }

  hasAny(kind: keyof Kinds): boolean {
    return this.#tables.has(kind)
  }

  get<Kind extends keyof Kinds>(kind: Kind, key: string): Effect.Effect<Row<Kinds[Kind]> | undefined> {
    return Effect.succeed(this.#tableOf(kind)?.rows.get(key))
  }

  listInOrder<Kind extends keyof Kinds>(
    kind: Kind,
    { above, limit }: { readonly limit: number; readonly above?: number }
  ): Effect.Effect<Array<OrderedRow<Kinds[Kind]>>> {
    return Effect.succeed(this.#tableOf(kind)?.inOrder(limit, above) ?? [])
  }

  listInGroup<Kind extends keyof Kinds>(
    kind: Kind,
    { group, limit }: { readonly limit: number; readonly group: string }
  ): Effect.Effect<Array<Row<Kinds[Kind]>>> {
    return Effect.succeed(this.#tableOf(kind)?.inGroup(limit, group) ?? [])
  }

  /** A page has no limit in bytes, since its rows are not copied. */
  listPage<Kind extends keyof Kinds>(kind: Kind, from: string): Effect.Effect<RowPage<Kinds[Kind]>> {
    const start = from === "" ? 0 : Number(from)
    return Effect.succeed(this.#tableOf(kind)?.page(start) ?? { rows: [], next: undefined })
  }

  put<Kind extends keyof Kinds>(kind: Kind, row: Row<Kinds[Kind]>): Effect.Effect<void> {
    const table = this.#tables.get(kind) ?? new Table()
    table.put(row)
    this.#tables.set(kind, table)
    return Effect.void
  }

  remove(kind: keyof Kinds, key: string): Effect.Effect<void> {
    const rows = this.#tables.get(kind)?.rows
    rows?.delete(key)
    if (rows?.size === 0) this.#tables.delete(kind)
    return Effect.void
  }

  removeKind(kind: keyof Kinds): Effect.Effect<void> {
    this.#tables.delete(kind)
    return Effect.void
  }

  removeAll(): Effect.Effect<void> {
    this.#tables.clear()
    return Effect.void
  }
}
