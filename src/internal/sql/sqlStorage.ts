/**
 * One name's rows for one request. It reads each row once, and keeps every write until the request is over, so the
 * engine can run before anything is locked, and its work can be thrown away.
 */
import * as Effect from "effect/Effect"
import type { Journal, JournalEntry, OrderedRow, Row, State, Storage, Values } from "../engine/storage.ts"
import type { Operation, Request, Undelivered } from "../store/protocol.ts"
import type { Rows } from "./database.ts"
import { compareKeys, decodeValue, encodeValue, keyOf, rowId, stemOf } from "./rowFormat.ts"

type Query = { readonly limit: number } & ({ readonly group: string } | { readonly above?: number })
type AnyRow = Row<unknown>
type Read = (name: "get" | "inOrder" | "inGroup", ...args: Array<string | number>) => Effect.Effect<Rows, Undelivered>
type Address = readonly [kind: keyof Values, key: string]

/** The engine often asks for the next row, and then the next. */
const readAhead = 32

const jobRows = (keys: ReadonlyArray<string>): Array<Address> =>
  keys.flatMap((key): Array<Address> => [
    ["openJob", key],
    ["settledJob", key]
  ])

const namedBy = (operation: Operation, lease: string): Array<Address> => {
  switch (operation[0]) {
    case "add":
    case "jobStates":
      return jobRows(operation[1])
    case "start":
      return jobRows([operation[2]])
    case "finish":
      return [["checkpoint", operation[1]], ...jobRows([operation[2]])]
    case "failJob":
      return jobRows([operation[1]])
    case "settle":
    case "handOff":
    case "claim":
    case "reclaim":
    case "holds":
      return [["checkpoint", operation[1]]]
    case "once":
      return [["once", operation[1]]]
    case "arrive":
    case "withdraw":
    case "outcome":
      return [["arrivals", lease]]
    default:
      return []
  }
}

/** The rows that the engine is likely to ask for. Any other costs a statement of its own. */
export const idsFor = (instance: string, { lease, operations, session }: Request): Array<string> => {
  const always: Array<Address> = [
    ["session", session],
    ["deadline", `lease:${lease}`]
  ]
  return always.concat(operations.flatMap((one) => namedBy(one, lease))).map((address) => rowId(instance, ...address))
}

const byOrder = (a: AnyRow, b: AnyRow): number => a.order! - b.order! || compareKeys(a.key, b.key)

/** What a request has changed, as the statements take it. `inserted` must be new, or the request is in conflict. */
export type Changes = Readonly<
  Record<"cleared" | "removed", Array<string>> & Record<"put" | "inserted", Array<unknown>>
>

export class SqlStorage implements Storage {
  readonly journal: Journal
  state: State | undefined
  isRemoved = false
  /** Whether it has read anything since the name's own row. */
  hasReadMore = false
  readonly #instance: string
  readonly #read: Read
  readonly #stored = new Map<string, AnyRow | undefined>()
  readonly #written = new Map<string, Map<string, AnyRow | undefined>>()
  readonly #cleared = new Set<string>()
  readonly #pages = new Map<string, { readonly rows: ReadonlyArray<AnyRow>; readonly isAll: boolean }>()
  readonly #notes: Array<readonly [kind: string, row: Row<JournalEntry>]> = []
  readonly #isNew: boolean

  constructor(instance: string, state: State | undefined, read: Read, shut: Journal["closeFence"]) {
    this.#instance = instance
    this.#isNew = state === undefined
    this.#read = (...args) => {
      this.hasReadMore = true
      return read(...args)
    }
    this.state = state
    this.journal = { closeFence: shut, take: Effect.suspend(() => this.#takeJournal()) }
  }

  /** Those of `asked` that are not among the rows are known to be absent. */
  learn(asked: ReadonlyArray<string>, rows: Rows): Array<AnyRow> {
    for (const id of asked) this.#stored.set(id, undefined)
    return rows.map(([id, order, group, value]) => {
      const row = {
        key: keyOf(id as string),
        value: decodeValue(value as string),
        ...(order !== null && { order: Number(order) }),
        ...(group !== null && { group: keyOf(group as string) })
      }
      this.#stored.set(id as string, row)
      return row
    })
  }

  learnNotes(rows: Rows): void {
    for (const [id, , , value] of rows) {
      const row = { key: keyOf(id as string), value: decodeValue(value as string) as JournalEntry }
      this.#notes.push([(id as string).split("/", 2)[1]!, row])
    }
    this.#notes.sort(([, a], [, b]) => compareKeys(a.key, b.key))
  }

  #fetch(ids: ReadonlyArray<string>): Effect.Effect<unknown, Undelivered> {
    const unknown = this.#isNew ? [] : ids.filter((id) => !this.#stored.has(id))
    if (unknown.length === 0) return Effect.void
    return Effect.map(this.#read("get", JSON.stringify(unknown)), (rows) => this.learn(unknown, rows))
  }

  /** A job's and a step's row stay, since they are what a duplicate conflicts with. */
  #takeJournal(): Effect.Effect<Array<JournalEntry>, Undelivered> {
    for (const [kind, { key }] of this.#notes) {
      this.#writes(kind).set(key, kind === "note" ? undefined : { key, value: "succeeded" })
    }
    const notes = this.#notes.map(([, { value }]) => value)
    const named = notes.flatMap((note) => namedBy(note, "")).map((address) => rowId(this.#instance, ...address))
    return Effect.as(this.#fetch(named), notes)
  }

  #writes(kind: string): Map<string, AnyRow | undefined> {
    return this.#written.get(kind) ?? this.#written.set(kind, new Map()).get(kind)!
  }

  get<Kind extends keyof Values>(kind: Kind, key: string): Effect.Effect<Row<Values[Kind]> | undefined, Undelivered> {
    type Found = Row<Values[Kind]> | undefined
    if (kind === "state") return Effect.succeed((this.state && { key, value: this.state }) as Found)
    const written = this.#written.get(kind)
    if (written?.has(key) || this.#cleared.has(kind)) return Effect.succeed(written?.get(key) as Found)
    const id = rowId(this.#instance, kind, key)
    return Effect.map(this.#fetch([id]), () => this.#stored.get(id) as Found)
  }

  listInOrder<Kind extends keyof Values>(
    kind: Kind,
    query: Query
  ): Effect.Effect<Array<OrderedRow<Values[Kind]>>, Undelivered> {
    return this.#list(kind, query) as Effect.Effect<Array<OrderedRow<Values[Kind]>>, Undelivered>
  }

  listInGroup<Kind extends keyof Values>(
    kind: Kind,
    query: Query
  ): Effect.Effect<Array<Row<Values[Kind]>>, Undelivered> {
    return this.#list(kind, query)
  }

  #list<Kind extends keyof Values>(kind: Kind, query: Query): Effect.Effect<Array<Row<Values[Kind]>>, Undelivered> {
    const written = this.#writes(kind)
    const [statement, ...args] =
      "group" in query
        ? (["inGroup", rowId(this.#instance, kind, query.group)] as const)
        : (["inOrder", stemOf(this.#instance, kind), query.above ?? -1] as const)
    const isEmpty = this.#isNew || this.#cleared.has(kind)
    const page = isEmpty ? { rows: [], isAll: true } : this.#pages.get(args.join())
    const rows = page?.rows.filter(({ key }) => !written.has(key)) ?? []
    if (rows.length < query.limit && !page?.isAll) {
      const limit = query.limit + written.size + readAhead
      return Effect.flatMap(this.#read(statement, ...args, limit), (found) => {
        this.#pages.set(args.join(), { rows: this.learn([], found), isAll: found.length < limit })
        return this.#list(kind, query)
      })
    }
    for (const row of written.values()) {
      if (row && ("group" in query ? row.group === query.group : row.order! > (query.above ?? -1))) rows.push(row)
    }
    rows.sort("group" in query ? (a, b) => compareKeys(a.key, b.key) : byOrder)
    return Effect.succeed(rows.slice(0, query.limit) as Array<Row<Values[Kind]>>)
  }

  put<Kind extends keyof Values>(kind: Kind, row: Row<Values[Kind]>): Effect.Effect<void> {
    if (kind === "state") this.state = row.value as State
    else this.#writes(kind).set(row.key, row)
    return Effect.void
  }

  remove(kind: keyof Values, key: string): Effect.Effect<void> {
    this.#writes(kind).set(key, undefined)
    return Effect.void
  }

  removeKind(kind: keyof Values): Effect.Effect<void> {
    this.#cleared.add(kind)
    this.#written.delete(kind)
    return Effect.void
  }

  removeAll(): Effect.Effect<void> {
    this.isRemoved = true
    return Effect.void
  }

  changes(): Changes {
    const instance = this.#instance
    const cleared = Array.from(this.#cleared, (kind) => stemOf(instance, kind))
    const changes: Changes = { cleared, removed: [], put: [], inserted: [] }
    const noted = new Set(this.#notes.flatMap(([kind, { key }]) => (kind === "settledJob" ? [key] : [])))
    for (const [kind, written] of this.#written) {
      for (const [key, row] of written) {
        const id = rowId(instance, kind, key)
        if (row === undefined) {
          changes.removed.push(id)
          continue
        }
        const list = row.order === undefined ? null : stemOf(instance, kind)
        const group = row.group === undefined ? null : rowId(instance, kind, row.group)
        // A job's own transaction may be settling it at this moment, and only one of the two can win.
        const into = kind === "settledJob" && !noted.has(key) ? changes.inserted : changes.put
        into.push([id, list, row.order ?? null, group, encodeValue(row.value)])
      }
    }
    return changes
  }
}
